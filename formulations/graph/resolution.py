"""Whether a grid is fine enough for its problem's marginals and moves."""

from collections.abc import Iterator

import numpy as np

from ddot_model.values import Floats
from formulations.graph.flow import Flow
from formulations.graph.shared_stage import SharedStage
from formulations.graph.staged import StagedGraph

#: A Gaussian whose standard deviation is one spacing covers 3.5 nodes by the count below.
_FEWEST_NODES = 3.0
#: Choosing among multiples of the spacing adds up to a tenth to the square of a move this long.
_SHORTEST_MOVE = 1.5
#: Moves as short as this are those of mass at the level of rounding.
_AT_REST = 1e-6


def unresolved(graph: StagedGraph, flow: Flow | None) -> Iterator[str]:
    """A warning for each marginal, and for the moves, that the grid is too coarse to follow."""
    lattice = graph.lattice
    if lattice is None or graph.system is None:
        return
    advice = "so the grid's optimum may be far from the problem's"
    for end, name, masses in ((0, "initial marginal", graph.initial), (-1, "target", graph.target)):
        if (own := graph.layers[end].lattice) is not None and graph.matches[end].kind != "free":
            counts = _nodes_covered(own.filled(masses / masses.sum(), 0.0))
            if graph.fitted:  # a lattice of one cell is centred on a marginal without width
                counts[np.array(own.shape) == 3] = np.inf
            if counts.min() < _FEWEST_NODES:
                yield (
                    f"the grid cannot resolve the {name}, which covers about {counts.min():.0f} "
                    f"of its nodes along {graph.system.x[counts.argmin()]}, {advice}"
                )
    # A move that is shared among nodes may be as short as it likes.
    whole = not isinstance(graph.stages[0], SharedStage)
    length = _move_length(graph, flow) if flow and graph.steps > 1 and whole else 0.0
    if _AT_REST < length < _SHORTEST_MOVE and not graph.is_exact:
        yield (
            f"the grid cannot resolve the moves: the controls shift the state by less than "
            f"{_SHORTEST_MOVE} spacings in a step, {advice}"
        )


def _nodes_covered(masses: Floats) -> Floats:
    """Along each axis, the number of equal masses that would be as concentrated."""
    axes = set(range(masses.ndim))
    return np.array(
        [1 / (masses.sum(axis=tuple(axes - {axis})) ** 2).sum() for axis in sorted(axes)]
    )


def _move_length(graph: StagedGraph, flow: Flow) -> float:
    """The root mean square distance, in spacings, from where no control would lead.

    An arc of one step counts along the state that it shifts most. A longer one cannot shift one
    state without the others, so it counts along the one that it shifts least.
    """
    system, squares, count = graph.system, 0.0, 0
    assert system is not None
    rest = np.clip(0.0, *system.control_bounds.T)
    for k, (stage, (tails, heads, masses)) in enumerate(zip(graph.stages, flow, strict=True)):
        if (lattice := graph.layers[k + 1].lattice or graph.layers[k].lattice) is None:
            continue
        steered = drifted = graph.layers[k].points[tails]
        for time, u in enumerate(
            np.split(stage.controls(tails, heads), stage.steps, 1), graph.times[k]
        ):
            steered, drifted = system.step(time, steered, u), system.step(time, drifted, rest)
        shifts = system.difference(steered, drifted) / lattice.spacing
        shifts = np.abs(np.nan_to_num(shifts, posinf=0, neginf=0))
        length = shifts.max(axis=1) if stage.steps == 1 else shifts.min(axis=1)
        squares, count = (
            squares + float(masses @ np.where(length > 1e-9, length, 0.0) ** 2),
            count + 1,
        )
    return float(np.sqrt(squares / max(count, 1) / (flow[0].masses.sum() or 1.0)))
