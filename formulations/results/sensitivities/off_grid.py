"""The derivatives of the continuous optimum, from its trajectories or from its linear feedback.

A curve is one leg between its own ends. A Gaussian measure is a few curves, its sigma points, whose
mean of any quadratic is exact. With noise no curve is optimal by itself, and the costate is the
gradient of the next value function.
"""

import numpy as np
from scipy.linalg import block_diag

from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.simple import Points
from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.values import Floats
from formulations.core.transport import Transport
from formulations.results.sensitivities.legs import Legs, leg_slopes
from formulations.results.sensitivities.model import Model, NoDerivative
from formulations.results.sensitivities.slopes import Mean


def off_grid(model: Model, transport: Transport) -> Mean:
    problem, known = model.problem, transport.prices() or {}
    prices = np.array([each.sign * known.get(each.name, np.nan) for each in problem.limits])
    unpriced = bool(np.isnan(prices).any()) or problem.max_density is not None
    prices = np.nan_to_num(prices) / problem.mass
    if not problem.mass_is_fixed:
        raise NoDerivative
    if transport.linear_law() is not None:
        mean = _of_feedback(model, transport, prices)
    elif (curves := transport.trajectories()) is not None and not (
        problem.noise or problem.entropy
    ):
        legs = Legs(0, curves.states, curves.controls)
        found = leg_slopes(model, legs, prices, True, problem.target is None)
        mean = Mean.of(found, curves.weights)
    else:
        raise NoDerivative
    mean = mean.plus(-prices[:, None] * model.bound_slopes())
    mean.doubts[np.any(model.shaping, axis=0)] = np.inf
    mean.doubts[(model.steering | model.limiting) & unpriced] = np.inf
    return mean


def _of_feedback(model: Model, transport: Transport, prices: Floats) -> Mean:
    problem, law = model.problem, transport.linear_law()
    measures, gains = transport.measures(), transport.gains()
    assert law is not None and measures is not None and gains is not None
    (controls, noises), system = law, problem.system
    z = [*problem.states, *problem.controls, *problem.noise]
    if not has_degree([each.quantity for each in problem.limits], z, 2):
        raise NoDerivative  # the feedback is then the best of a restricted kind only
    if problem.noise or problem.entropy or transport.controller() is None:
        parts = [
            _of_stage(model, transport, k, prices, *_sigma_points(measures[k], *own))
            for k, own in enumerate(zip(controls, gains, noises, strict=True))
        ]
        mean = Mean(*np.sum(parts, axis=0))
    else:
        x = _sigma_points(measures[0], controls[0], gains[0], noises[0][:, :0])[0]
        states, applied = [x], []
        for k, gain in enumerate(gains):
            applied.append(controls[k] + (states[-1] - measures[k].mean) @ gain.T)
            states.append(system.step(k, states[-1], applied[-1]))
        legs = Legs(0, np.stack(states, axis=1), np.stack(applied, axis=1))
        found = leg_slopes(model, legs, prices, True, problem.target is None)
        mean = Mean.of(found, np.full(len(x), 1 / len(x)))
    # A parameter that is 0 may hide a term of higher degree, whose mean the points do not give.
    *f, L = model.step.written
    others = [L, *model.terminal.written, *(each.expected for each in problem.constraints)]
    curved = [each for each in f if not has_degree([each], z, 1)]
    curved += [each for each in others if not has_degree([each], z, 2)]
    mean.doubts[model.columns.within(*curved) | model.beyond_the_noise_rule()] = np.inf
    return mean


def _sigma_points(
    measure: Gaussian, control: Floats, gain: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Equally likely states and controls that have the policy's means and covariances."""
    spreads, axes = np.linalg.eigh(measure.covariance)
    factor = block_diag(axes * np.sqrt(spreads.clip(min=0)), noise)
    offsets = np.sqrt(factor.shape[1]) * np.vstack([factor.T, -factor.T])
    dx, du = np.split(offsets, [len(spreads)], axis=1)
    return measure.mean + dx, control + dx @ gain.T + du


def _of_stage(
    model: Model, transport: Transport, k: int, prices: Floats, x: Floats, u: Floats
) -> Mean:
    """The mean of dL/dp + grad v[k + 1] . df/dp, and at the last stage that of the end too."""
    problem, values, weights = (
        model.problem,
        transport.value_functions(),
        np.full(len(x), 1 / len(x)),
    )
    found = leg_slopes(model, Legs(k, x[:, None], u[:, None], aimed=True), prices, exact=False)
    mean = Mean.of(found, weights)
    for noise, chance in zip(*model.noise, strict=True):
        y = model.step.evaluate(k, x, u, noise)[:, :-1]
        if k == problem.steps - 1:
            ends = Legs(k + 1, y[:, None], np.empty((len(y), 0, u.shape[1])))
            last = leg_slopes(model, ends, prices, exact=False)
            mean = Mean(*np.add(mean, Mean.of(last, chance * weights)))
        if values is not None:
            used, df = model.step.by_parameters(model.columns, k, x, u, noise)
            costates, terms = (
                2 * y @ values[k + 1].P + values[k + 1].p,
                np.zeros(found.values.shape),
            )
            terms[:, used] = np.einsum("lf,lfc->lc", costates, df.values[:, :-1])
            mean = mean.plus(chance * weights[:, None] * terms)
    gaussian = all(isinstance(law, Gaussian | Points) for law in problem.noise.values())
    mean.doubts[model.steering & (values is None or not gaussian)] = np.inf
    return mean
