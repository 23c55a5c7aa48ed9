"""Problems with the added features whose optima are known without ddot. None has a grid."""

from itertools import product

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

import ddot
from tests.oracles import FREE

Known = tuple[ddot.Problem, float]


def walk(**changes) -> ddot.Problem:
    arguments = {
        "states": {"x": FREE},
        "controls": {"u": FREE},
        "dynamics": {"x": "x + u"},
        "cost": "u^2",
        "steps": 2,
        "initial": ddot.Gaussian(0, std=1),
    }
    return ddot.Problem(**arguments | changes)


def regulator(std: float = 0.0, entropy: float = 0.0) -> Known:
    """By the Riccati recursion. A soft minimum of a u^2 is -entropy log sqrt(pi entropy / a)."""
    p, constant = 2.0, 0.0
    for _ in range(4):
        constant += p * std**2
        constant -= entropy / 2 * np.log(np.pi * entropy / (1 + p)) if entropy else 0.0
        p = 1 + 1.21 * p / (1 + p)
    problem = walk(
        dynamics=["1.1*x + u + w" if std else "1.1*x + u"],
        noise={"w": ddot.Gaussian(0, std=std)} if std else None,
        entropy=entropy,
        cost="x^2 + u^2",
        terminal_cost="2*x^2",
        steps=4,
        initial=ddot.Gaussian(1, std=0.5),
    )
    return problem, 1.25 * p + constant


def crowd() -> Known:
    """The mass stays uniform, as narrow as it may. Its centre passes through -1/7, 0 and 1/7."""
    ends = {"initial": ddot.Uniform(-1.5, -0.5), "target": ddot.Uniform(0.5, 1.5)}
    widths = np.array([1, 5 / 6, 5 / 6, 5 / 6, 1])
    spread = ((np.diff(widths) ** 2).sum() + 5 * (widths[:-1] ** 2).sum()) / 12
    return walk(cost="u^2 + 5*x^2", steps=4, max_density=1.2, **ends), 5 + 12 / 7 + spread


def chance() -> Known:
    """All the mass below 0 but the furthest fifth is moved to 0."""
    limit = {"expected": "x < 0", "at_most": 0.2, "stages": [1]}
    optimum = quad(lambda x: x**2 * norm.pdf(x), norm.ppf(0.2), 0)[0]
    return walk(steps=1, constraints=[limit]), optimum


def partial() -> Known:
    """The halves that face each other are matched in order, in two equal steps."""
    first, last = (ddot.Matched(ddot.Gaussian(mean, std=1), "at-most") for mean in (0, 8))
    optimum = quad(lambda q: (8 + norm.ppf(q / 2) - norm.ppf(0.5 + q / 2)) ** 2 / 2, 0, 1)[0]
    return walk(initial=first, target=last, moved=0.5), optimum


def penalised() -> Known:
    """From a point, the end is the target tilted by the cost, at the price -log of that total."""
    target = ddot.Matched(ddot.Gaussian(2, std=0.5), "kl", penalty=1)
    total = quad(lambda y: np.exp(-(y**2) / 2) * norm.pdf(y, 2, 0.5), -5, 8)[0]
    return walk(initial=ddot.Points([0.0]), target=target), -np.log(total)


def listed() -> Known:
    """Each start takes the best of all 27 sequences of controls."""
    values, x = (-0.3, 0.0, 0.3), np.linspace(-7, 7, 14_001)
    costs = [
        sum((x + shift) ** 2 for shift in np.cumsum([0, *u])) + np.square(u).sum()
        for u in product(values, repeat=3)
    ]
    controls = {"u": {"values": values}}
    problem = walk(controls=controls, cost="x^2 + u^2", terminal_cost="x^2", steps=3)
    return problem, np.trapezoid(np.min(costs, axis=0) * norm.pdf(x), x)


def wide_noise() -> Known:
    """Noise thirty times as wide as anything else. The best control is -x / 2, in each step."""
    problem = walk(
        dynamics=["x + u + w"],
        noise={"w": ddot.Gaussian(0, std=30)},
        terminal_cost="x^2",
        initial=ddot.Points([0.0]),
    )
    return problem, 900 / 2 + 900
