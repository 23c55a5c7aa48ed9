"""Seeded mixes of the linear-quadratic features, and their optimum by a textbook program."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import ddot


@dataclass
class Mix:
    """Each of the `limits` is (C, c, stages, bound): the sum of E[z'Cz + c.z] is at most that."""

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    Qf: np.ndarray
    G: np.ndarray
    entropy: float
    steps: int
    initial: tuple
    target: tuple | None
    at_most: bool
    limits: list

    def problem(self, x_unit=1.0, u_unit=1.0, cost_unit=1.0):
        """The same in other units, which multiply the optimum by `cost_unit`."""
        n, m = self.B.shape
        x, u = np.ones(n) * x_unit, np.ones(m) * u_unit
        if self.entropy:
            u = u / np.exp(np.log(u).mean())  # so that volumes stay as they are
        unit = np.r_[x, u]
        W = cost_unit * self.W / np.outer(unit, unit)
        names = [f"x{i + 1}" for i in range(n)] + [f"u{i + 1}" for i in range(m)]
        z = [f"({name}/{size:.17g})" for name, size in zip(names, unit, strict=True)]

        def formula(C, c):
            squares = [f"({C[i, j]:.17g})*{z[i]}*{z[j]}" for i, j in np.argwhere(C)]
            return " + ".join(squares + [f"({c[i]:.17g})*{z[i]}" for i in np.flatnonzero(c)])

        def gaussian(mean, covariance):
            return ddot.Gaussian(x * mean, covariance * np.outer(x, x))

        target = self.target and gaussian(*self.target)
        return ddot.linear_quadratic(
            *(x[:, None] * self.A / x, x[:, None] * self.B / u, W[:n, :n], W[n:, n:]),
            N=W[:n, n:],
            Qf=cost_unit * self.Qf / np.outer(x, x) if self.Qf.any() else None,
            noise=x[:, None] * self.G if self.G.any() else None,
            entropy=cost_unit * self.entropy,
            steps=self.steps,
            initial=gaussian(*self.initial),
            target=ddot.Matched(target, "covariance-at-most") if self.at_most else target,
            constraints=[
                {"expected": formula(C, c), "at_most": bound, "stages": stages, "summed": True}
                for C, c, stages, bound in self.limits
            ],
        )

    def optimum(self):
        """With the means and the covariances as separate variables, in the units as they are."""
        (n, m), F = self.B.shape, np.hstack([self.A, self.B])
        means = [cp.Variable(n + m) for _ in range(self.steps + 1)]
        spreads = [cp.Variable((n + m, n + m), PSD=True) for _ in means]

        def expected(C, k):
            return cp.quad_form(means[k], cp.psd_wrap(C)) + cp.trace(C @ spreads[k])

        rules, cost, (mean, spread) = [], expected(np.pad(self.Qf, (0, m)), -1), self.initial
        for k, (z, Z) in enumerate(zip(means, spreads, strict=True)):
            rules += [z[:n] == mean, (Z[:n, :n] - spread)[np.triu_indices(n)] == 0]
            if k == self.steps:
                rules += [z[n:] == 0, Z[n:, n:] << np.eye(m)]
                break
            mean, spread, cost = F @ z, F @ Z @ F.T + self.G @ self.G.T, cost + expected(self.W, k)
            if self.entropy:
                V = cp.Variable((m, m), symmetric=True)
                rules.append(Z >> np.eye(n + m)[:, n:] @ V @ np.eye(n + m)[n:])
                cost -= self.entropy / 2 * cp.log_det(2 * np.pi * np.e * V)
        if self.target:
            room = self.target[1] - spread
            rules += [mean == self.target[0]]
            rules += [room >> 0 if self.at_most else room[np.triu_indices(n)] == 0]
        for C, c, stages, bound in self.limits:
            rules.append(sum(expected(C, k) + c @ means[k] for k in stages) <= bound)
        program = cp.Problem(cp.Minimize(cost), rules)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program.solve("CLARABEL")
        return program.value


def mix(seed):
    """A problem that is feasible, since a random policy keeps it. Many parts are singular."""
    rng = np.random.default_rng(seed)
    normal, (n, m), steps = rng.standard_normal, rng.integers(1, (4, 3)), int(rng.integers(1, 7))

    def square(size, rank):
        factor = rng.integers(-4, 5, (size, rank)) / 4
        return factor @ factor.T

    def maybe():
        return rng.random() < 0.5

    A, B, entropy = np.eye(n) + 0.4 * normal((n, n)), normal((n, m)), maybe() * rng.random()
    W = square(n + m, rng.integers(1, n + m + 1)) + np.diag([0] * n + [0.3] * m)
    G = maybe() * 0.3 * normal((n, rng.integers(1, n + 1)))
    initial = mean, spread = 2 * normal(n), square(n, rng.integers(0, n + 3))
    moments = []
    for _ in range(steps):
        lift = np.vstack([np.eye(n), -0.7 * np.linalg.pinv(B, 0.3) @ A + 0.1 * normal((m, n))])
        z = np.r_[mean, 0.5 * normal(m)]
        Z = lift @ spread @ lift.T + np.diag([0] * n + [0.2] * m)
        moments.append(Z + np.outer(z, z)), moments.append(z)
        mean, spread = np.c_[A, B] @ z, np.c_[A, B] @ Z @ np.c_[A, B].T + G @ G.T
    limits = []
    for _ in range(rng.integers(0, 4)):
        C, c = maybe() * square(n + m, 1), normal(n + m)
        stages = sorted(rng.choice(steps, rng.integers(1, steps + 1), replace=False).tolist())
        spent = sum((C * moments[2 * k]).sum() + c @ moments[2 * k + 1] for k in stages)
        limits.append((C, c, stages, float(spent + 0.05)))
    end = rng.choice(["free", "exact", "at-most"])
    target = None if end == "free" else (mean, spread + (end == "at-most") * 0.1 * square(n, 1))
    Qf = maybe() * square(n, rng.integers(1, n + 1))
    return Mix(A, B, W, Qf, G, entropy, steps, initial, target, end == "at-most", limits)
