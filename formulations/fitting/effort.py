"""A model of the seconds that a graph's terms add to its solve. It never reads a clock."""

from ddot_model.features import features
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.graph.layout import limits_controls

#: Seconds for each arc: in a program with penalties, and in all the soft sweeps of a bridge.
_PENALISED_ARC, _ENTROPIC_ARC = 6e-5, 4e-6
#: Seconds for the square of the number of nodes: in a network whose inner nodes have limits, and
#: in the simplex method of `columns`.
_LIMITED_NETWORK, _COLUMNS = 2e-7, 1.2e-6
#: The same with noise, which fills the matrix.
_DENSE_COLUMNS = 3e-5
#: Seconds for each arc, if every round of `columns` has to price it by itself.
_PRICED_ARC = 8e-6
#: Seconds for each arc of one soft sweep.
_SOFT_ARC = 4e-7


def seconds_for_terms(problem: Problem, nodes: Floats, arcs: Floats) -> Floats:
    """What is expected beyond the work of `multiscale`, for so many nodes and arcs in all."""
    has = features(problem).keys()
    tied = not has.isdisjoint(("max-density", "constraints"))
    if "free-end" in has and not tied:
        return _SOFT_ARC * arcs * ("entropy" in has)
    if "entropy" in has or "kl" in has:
        return (_ENTROPIC_ARC if "entropy" in has else _PENALISED_ARC) * arcs
    on_moves = tied and (problem.actuation is None or limits_controls(problem))
    if on_moves or not has.isdisjoint(("constraints", "noise")):
        rate = _DENSE_COLUMNS if "noise" in has else _COLUMNS
        return rate * nodes**2 + _PRICED_ARC * arcs * on_moves
    # On a line, room is passed along one long chain of cells, which takes many more rounds.
    return _LIMITED_NETWORK / (1 if len(problem.states) == 1 else 10) * nodes**2 * tied
