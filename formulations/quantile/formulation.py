"""Monge's problem on the line, M, with no grid.

If the pair cost c(x, y) is submodular, the optimal plan pairs the quantiles Q of the marginals:

    M = integral over t in (0, 1) of c(Q_initial(t), Q_target(t))

If it is supermodular, t is paired with 1 - t. The same trajectories give two more figures:

    D2  the cost of the feedback law u_k(x) that follows them, run through the true dynamics
    K   <initial, phi> - <target, psi>, where dphi = dc/dx dx and dpsi = -dc/dy dy

Modularity is tested on samples and c is found by search, so the value is an estimate. A terminal
cost adds its mean over the target to each figure.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.limits import STRANDED_MASS
from ddot_model.marginals.quantiles import Quantiles
from ddot_model.marginals.simple import Atoms, Points
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.core.formulation import Formulation, Outcome, premise
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.core.trajectories import Trajectories
from formulations.landscape.jumps import special_at_rest
from formulations.landscape.scales import Scales
from formulations.landscape.wells import find_wells
from formulations.quantile.arrival import mean_terminal_cost
from formulations.quantile.family import Family, gauss_rule, no_trajectory, quadrature_error, trace
from formulations.quantile.feedback_law import FeedbackLaw
from formulations.quantile.modularity import NEEDS, gain_from_swaps, pairs_upwards
from formulations.quantile.pairing import Pairing
from formulations.quantile.potentials import potentials
from formulations.quantile.steering import Paths, Steering
from formulations.quantile.transport import QuantileTransport

_MOST_ATOMS, _MOST_STEPS, _QUICK_STEPS = 3_000, 200, 16
#: D2 and K are reported only if they are resolved this well, relative, or as well as M is.
_RESOLVED = 5e-7


@dataclass(frozen=True, eq=False)
class QuantileProgram:
    """The pairs of quantiles, in the same order if `increasing` and in reverse if not."""

    increasing: bool
    pairing: Pairing
    steering: Steering


class _Answer(NamedTuple):
    """Trajectories with positive weights, and for a density the family that they come from."""

    paths: Paths
    weights: Floats
    stranded: float
    family: Family | None = None


def check(instance: Instance) -> None:
    problem = instance.continuous
    if len(problem.states) != 1:
        raise Unavailable(f"it needs one state, and this problem has {len(problem.states)}")
    if problem.steps > _MOST_STEPS:
        raise Unavailable(f"it needs at most {_MOST_STEPS} steps")
    if problem.actuation is None:
        raise Unavailable("it needs one control, and dynamics that can be solved for it")


def too_costly(instance: Instance) -> str | None:
    if instance.continuous.steps > _QUICK_STEPS:
        return f"more than {_QUICK_STEPS} steps take it several seconds"
    return None


def build(instance: Instance, run: Run) -> QuantileProgram:
    if run.solver_options:
        raise ProblemError(f"{run.solver} takes no solver options")
    with premise():
        return _program(instance.continuous)


def solve(program: QuantileProgram, run: Run) -> _Answer:
    pairing, steering = program.pairing, program.steering
    if pairing.atomic and len(pairing.masses) <= _MOST_ATOMS:
        family, weights = None, pairing.masses
        paths = steering.solve(pairing.x[:, 0], pairing.y[:, 0])
    else:
        family = trace(steering, pairing, run)
        places, weights = gauss_rule(family)
        paths = steering.solve(*pairing.at(places))
    paths = steering.mend_switches(paths)
    reached = np.isfinite(paths.costs)
    if family is None and weights[~reached].sum() > _may_strand(steering.problem):
        raise no_trajectory(*paths.states[np.argmax(weights * ~reached), [0, -1]])
    stranded = family.stranded if family else float(weights[~reached].sum())
    kept = reached & (weights > 0)
    return _Answer(
        Paths(*(each[kept] for each in paths)),
        weights[kept] / weights[kept].sum(),
        stranded,
        family,
    )


def _may_strand(problem: Problem) -> float:
    """The mass that may be dropped: that of a tail or of rounding, but no weighted point."""
    ends = problem.initial, problem.goal
    written = [
        end.weights for end in ends if isinstance(end, Points) and not isinstance(end, Atoms)
    ]
    return min([STRANDED_MASS, *(float(each[each > 0].min()) / 2 for each in written)])


def certify(instance: Instance, program: QuantileProgram, answer: _Answer, run: Run) -> Outcome:
    problem, (paths, weights, stranded, family) = instance.continuous, answer
    size, by_rule = float(weights @ np.abs(paths.costs)), float(weights @ paths.costs)
    value = family.mean(family.paths.costs) if family else by_rule
    error = _search_error(program.steering, paths, weights) + 1e-9 * size
    if family:
        error += quadrature_error(family, program.pairing) + abs(value - by_rule)
    gains = gain_from_swaps(program.steering, paths)
    saving = float(gains @ np.minimum(weights[:-1], weights[1:]))
    if saving > 3 * error + 1e-8 * size:
        raise _not_optimal(saving)
    error += saving

    warnings, figures, law = [], {}, None
    arrival, doubt = mean_terminal_cost(problem, program.pairing)
    if stranded:
        warnings.append(f"a mass of {stranded:.2g} in the tails has no trajectory, and is dropped")
    if program.pairing.splits_atoms:
        warnings.append("the optimal plan splits an atom, so the value is K; M may be larger")
    elif family and problem.initial.has_density and not run.should_stop():
        resolved = max(_RESOLVED * abs(value), error)
        law, by_feedback = _feedback(problem, family, answer, program.steering.width, resolved)
        by_potentials = _dual_value(program.steering, family, resolved)
        found = {"M": value, "D2": by_feedback, "K": by_potentials}
        figures = {name: each + arrival for name, each in found.items() if each is not None}
    costs = paths.costs + problem.final_cost(paths.states[:, -1:])
    curves = Trajectories(paths.states[..., None], paths.controls, weights, costs)
    return Outcome(
        kind="estimate",
        value=value + arrival,
        error=error + doubt + 1e-9 * abs(arrival),
        iterations=family.rounds if family else None,
        warnings=tuple(warnings),
        diagnostics=figures,
        transport=QuantileTransport(instance, curves, law),
    )


def _program(problem: Problem) -> QuantileProgram:
    assert problem.actuation is not None
    bounds = problem.system.state_bounds[0]
    initial, target = (Quantiles.of(each, bounds) for each in (problem.initial, problem.goal))
    bulk = np.concatenate([each.at(np.array([1e-4, 1 - 1e-4])) for each in (initial, target)])
    scales = Scales.of(problem, np.linspace(bulk.min(), bulk.max(), 64)[:, None])
    if special_at_rest(problem, scales).any():
        raise Unavailable(f"{NEEDS}, which a jump where the control is at rest rules out")
    wells = tuple(find_wells(problem, scales).ravel().tolist())
    steering = Steering(problem, problem.actuation, float(bulk.min()), float(bulk.max()), wells)
    increasing = pairs_upwards(steering, initial, target)
    return QuantileProgram(increasing, Pairing.of(initial, target, increasing), steering)


def _not_optimal(saving: float) -> Unavailable:
    return Unavailable(f"{NEEDS}; here leaving the order of the quantiles saves about {saving:.2g}")


def _search_error(steering: Steering, paths: Paths, weights: Floats) -> float:
    """How much the costs change when the search starts from another, finer lattice."""
    rows = np.searchsorted(np.cumsum(weights), (np.arange(32) + 0.5) / 32)
    again = replace(steering, nodes=282).solve(paths.states[rows, 0], paths.states[rows, -1]).costs
    return 2 * float(np.where(np.isfinite(again), np.abs(again - paths.costs[rows]), 0).mean())


def _feedback(
    problem: Problem, family: Family, answer: _Answer, width: float, resolved: float
) -> tuple[FeedbackLaw | None, float | None]:
    """The law, if it carries each x to its y, and its cost, if that is resolved."""
    paths, weights = answer.paths, answer.weights
    law = FeedbackLaw(problem, *map(family.on_panels, family.paths[:2]))
    closed = law.run(paths.states[:, 0])
    # Trajectories that merge and part again have no common feedback law, and this shows it.
    miss = weights @ np.abs(closed.states - paths.states).max(axis=1) / width
    if not miss < 1e-4:
        return None, None
    size = weights @ np.abs(paths.costs)
    sharp = 10 * miss * size <= resolved and np.isfinite(closed.costs).all()
    return law, float(weights @ closed.costs) if sharp else None


def _dual_value(steering: Steering, family: Family, resolved: float) -> float | None:
    """The value of the potentials, if they are resolved. Infeasible ones refute the pairing."""
    found = potentials(steering, family)
    if found is None:
        return None
    slack = family.panel_masses @ np.abs(
        family.on_panels(found.phi - found.psi - family.paths.costs)
    ).max(axis=1)
    if found.excess > 10 * (resolved + found.doubt + slack):
        raise _not_optimal(found.excess)
    if found.doubt + found.excess > resolved:
        return None
    return family.mean(found.phi) - family.mean(found.psi) - found.excess


FORMULATION = Formulation(
    name="quantile",
    quantity="M",
    scope="continuous",
    solvers=("dynamic-programming",),
    check=check,
    build=build,
    solve=solve,
    certify=certify,
    too_costly=too_costly,
    supports=("dynamics", "state-bounds", "control-bounds", "forbidden", "terminal-cost"),
    optional=True,
)
