"""The volume of controls that each move stands for, which makes the entropy a differential one.

A policy that gives a move the probability p has the density p / volume there. So a differential
entropy is Shannon's, with the cost of each move lowered by entropy * log(volume). Where the
dynamics are solved for the controls, the volume is that of the aim's cell over |det df/du|.
"""

from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from ddot_model.errors import Unavailable
from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.symbolic.numeric import vectorise
from ddot_model.values import Floats, Indices
from formulations.graph.pair_stage import PairStage
from formulations.graph.shared_stage import SharedStage
from formulations.graph.staged import StagedGraph

_LOG_GAINS: "WeakKeyDictionary[PairStage, Floats]" = WeakKeyDictionary()


def check_entropy(problem: Problem) -> None:
    """Raise `Unavailable` if a differential entropy cannot be finite on a grid."""
    target = problem.target
    for u, (lower, upper) in problem.controls.items():
        if problem.entropy and lower == upper and u not in problem.control_values:
            raise Unavailable(
                f"entropy: the range of {u} has no width, so its differential entropy is -inf; "
                "give its one value as a list of values"
            )
    if not problem.entropy or target is None or target.has_density:
        return
    if len(problem.control_values) < len(problem.controls):
        what = "a target of points" if isinstance(target, Points) else "a target without a density"
        raise Unavailable(
            f"entropy: controls that vary freely and end on {what} have a differential entropy of "
            "-inf, so there is no finite optimum; give the target a density, list the controls' "
            "values, or state the problem as a graph"
        )


def log_volumes(graph: StagedGraph, k: int) -> tuple[Floats, Floats]:
    """A part for each tail and one for each aim of stage k. A move's is the sum of its two."""
    stage = graph.stages[k]
    at_tails, at_aims = np.zeros(stage.shape[0]), np.zeros(stage.shape[1])
    if graph.entropy and isinstance(stage, SharedStage) and stage.volumes is not None:
        return at_tails, np.log(stage.volumes)
    if not graph.entropy or not isinstance(stage, PairStage):
        return at_tails, at_aims
    lattice = graph.layers[k + 1].lattice
    assert lattice is not None
    cells = lattice.volumes if stage.outcomes is None else lattice.spacing.prod()
    if stage not in _LOG_GAINS:
        _LOG_GAINS[stage] = _log_gains(stage)
    return -_LOG_GAINS[stage], at_aims + np.log(cells)


def discounts(graph: StagedGraph, k: int, tails: Indices, aims: Indices) -> Floats:
    """What their volumes take off the costs of these moves of stage k."""
    at_tails, at_aims = log_volumes(graph, k)
    return graph.entropy * (at_tails[tails] + at_aims[aims])


def _log_gains(stage: PairStage) -> Floats:
    """log |det df/du| at each tail, for dynamics that are affine in the controls."""
    system, x = stage.moves.system, stage.before.points
    gain = sp.Matrix(system.f).jacobian(system.u)
    entries = vectorise(list(gain), system.x, [system.k])(x, [stage.k])
    matrices = np.stack(entries, axis=-1).astype(np.float64).reshape(-1, *gain.shape)
    with np.errstate(invalid="ignore"):
        logs = np.linalg.slogdet(matrices)[1]
    if (bad := ~np.isfinite(logs) & ~system.forbids_state(stage.k, x)).any():
        raise Unavailable(
            f"entropy: at {system.describe(x[bad.argmax()])} (stage {stage.k}) the controls do not "
            "move the state, so the next state does not tell their entropy; give grid.controls"
        )
    return np.where(np.isfinite(logs), logs, 0.0)
