"""What a user should know about a solution on a grid that was chosen for them."""

from collections.abc import Iterator, Sequence

import numpy as np

from ddot_model.features import is_classical
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.core.instance import Instance
from formulations.fitting.space import Space
from formulations.fitting.survey import (
    HEMMED_IN,
    hemmed_mass,
)
from formulations.graph.staged import StagedGraph
from formulations.results.grid_transport import GridTransport

#: A value that differs from a trial's by more than this, relative, gets a warning. One that
#: differs by less than the second is the same.
_NOTABLE, _NO_GAIN = 0.03, 1e-4
#: So much of the value, relative, may be lost with a marginal's tails without a warning.
_IN_THE_TAILS = 3e-3
#: Limits, and spreading mass, make a value settle slowly, so a smaller change is notable there.
_NOTABLE_BEYOND_THE_THEOREM = 0.01
SMALL_NOTE = (
    "this is the small default grid; solved alone on their default solver, bellman-lp and flow-lp "
    "get a finer one, and so another value"
)


def chosen_note(key: str, box: Floats) -> str:
    """The warning about a box that no trial has confirmed."""
    sides = ", ".join(f"[{lower:.4g}, {upper:.4g}]" for lower, upper in box)
    return f"grid.{key} = [{sides}] was chosen for you, and may cut off the optimum"


def sought_notes(problem: Problem, searched: Floats, walls: Floats) -> tuple[str, ...]:
    """The warning about how far the trials went, if they could have gone on for ever."""
    sides = zip(problem.system.x, searched, walls, strict=True)
    tried = [f"{x} in [{a:.4g}, {b:.4g}]" for x, (a, b), ends in sides if np.isinf(ends).any()]
    note = f"paths were sought with {' and '.join(tried)}; one further out may be cheaper"
    return (note,) * bool(tried)


def remarks(instance: Instance, value: float, transport: GridTransport | None) -> Iterator[str]:
    """The warnings for a solution with this value."""
    yield from instance.notes
    graph = instance.graph
    change = np.inf if instance.guide is None else abs(value - instance.guide)
    if transport is not None and graph.fitted:
        space = Space.of(instance.continuous, instance.grid)
        hemmed = hemmed_mass(graph, transport.flow, space)
        # Where many paths cost the same, some pass along the edge for no gain.
        if hemmed > 4 * HEMMED_IN and change > _NO_GAIN * abs(value):
            yield (
                f"{hemmed:.0%} of the mass passes along the edge of the region that was chosen for "
                "the nodes, which may cut off the optimum; give grid.states to cover the whole box"
            )
    notable = _NOTABLE if is_classical(instance.problem) else _NOTABLE_BEYOND_THE_THEOREM
    if instance.guide is not None and change > notable * abs(value):
        yield (
            f"the default grid has not converged: a trial on another gave about "
            f"{instance.guide:.4g}, and the problem's optimum may lie further off"
        )
    if transport is None or (instance.guide is None and not graph.fitted):
        return
    for end, place in ((0, "initial"), (-1, "target")):
        if cost_of_tails(graph, transport.values, end, place) > _IN_THE_TAILS * abs(value):
            yield (
                f"{place}: the far tails that the grid leaves out are dear, so the problem's "
                "optimum may be well above this value"
            )


def cost_of_tails(graph: StagedGraph, values: Sequence[Floats], end: int, place: str) -> float:
    """The mass that is cut off, at the price that the outermost nodes have."""
    masses = graph.target if end else graph.initial
    if not (cut := graph.diagnostics.get(f"{place}_cut_off", 0.0)):
        return 0.0
    priced = (masses > 0) & np.isfinite(values[end])
    if not priced.any():
        return 0.0
    prices = values[end][priced]
    spread = np.abs(prices - np.average(prices, weights=masses[priced])).max()
    return cut * float(masses.sum() * spread)
