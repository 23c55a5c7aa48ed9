"""A model of the seconds that a graph's terms add to its solve. It never reads a clock."""

import numpy as np

from ddot_model.features import features
from ddot_model.problem import Problem
from ddot_model.values import Floats

#: Seconds for each arc of a program with exponential cones: for penalties, and for an entropy.
_PENALISED_ARC, _ENTROPIC_ARC = 6e-5, 1.5e-4
#: Seconds for the square of the number of nodes: in the simplex method of `columns`, and in a
#: network whose inner nodes have limits.
_COLUMNS, _LIMITED_NETWORK = 4e-7, 2e-8
#: Seconds for each arc, if every round of `columns` has to price it by itself.
_PRICED_ARC = 4e-6


def seconds_for_terms(problem: Problem, nodes: Floats, arcs: Floats) -> Floats:
    """What is expected beyond the work of `multiscale`, for so many nodes and arcs in all."""
    has = features(problem).keys()
    if "free-end" in has and has.isdisjoint(("max-density", "constraints")):
        return np.zeros_like(arcs)
    if "entropy" in has or "kl" in has:
        return (_ENTROPIC_ARC if "entropy" in has else _PENALISED_ARC) * arcs
    within_arcs = problem.actuation is None and not has.isdisjoint(("max-density", "constraints"))
    if within_arcs or not has.isdisjoint(("constraints", "noise")):
        on_moves = within_arcs or any(e.quantity.has(*problem.controls) for e in problem.limits)
        return _COLUMNS * nodes**2 + _PRICED_ARC * arcs * on_moves
    return _LIMITED_NETWORK * nodes**2 * ("max-density" in has)
