"""A feedback law, for any state, from a finite set of optimal trajectories.

    u[k](x) = u_i[k] + G_i[k] (x - x_i[k]),    for the trajectory i that passes nearest to x

Where the trajectories sample a density, G_i is fitted to the neighbours of trajectory i, so that a
state between them is sent between their ends. In directions that no neighbour shows, and between
points, G_i is the gain of a regulator that steers back to the trajectory. A move that would break a
constraint is bent towards the trajectory's next state, until it breaks none, and failing that
is stopped at the state bounds.
"""

import numpy as np

from ddot_model.system import System
from ddot_model.values import Floats, Indices, Mask
from formulations.core.trajectories import Trajectories
from formulations.landscape.smoothness import has_moving_edge

_DIFFERENCE, _CORRECTIONS = 1e-6, 3
#: The regulator's weight on missing a target, beside a weight of 1 on the controls.
_FINAL_WEIGHT = 1e6
#: A direction counts as shown if the neighbours spread along it by this share of the widest.
_SHOWN = 0.03
#: Offsets below this, in the size of a state, are rounding: a control at rest stays at rest.
_ON_THE_CURVE = 1e-12
#: No control is larger than this many times the largest on any curve.
_MOST_EFFORT = 2.0
#: How far a move is bent, in turn.
_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)


class CurveLaw:
    """The controller. With `fitted` the curves stand for a density between them.

    If the end is `free`, the regulator spends no great effort on ending where a curve does.
    """

    def __init__(
        self, system: System, curves: Trajectories, fitted: bool, free: bool = False
    ) -> None:
        self._system, self._curves = system, curves
        x, u = curves.states, curves.controls
        self._sizes, self._efforts = _sizes(system.difference(x, x[0, 0]), x), _sizes(u, u)
        # Leaving rest may have a price of its own, such as a set-up cost.
        edged = has_moving_edge(system, *system.f, system.L, system.forbidden)
        held = edged & (u == np.clip(0.0, *system.control_bounds.T))
        weight = 1.0 if free else _FINAL_WEIGHT
        gains, direct = _regulators(system, x, u, self._sizes, self._efforts, weight)
        if fitted and len(x) > 1:
            gains = _fitted(system, x, u, gains, self._sizes, self._efforts, held)
        self._gains, self._direct = gains * ~held[..., None], direct

    def __call__(self, k: int, states: Floats) -> Floats:
        from scipy.spatial import KDTree

        system, heaviest_first = self._system, np.argsort(-self._curves.weights, kind="stable")
        places, first = np.unique(self._curves.states[heaviest_first, k], axis=0, return_index=True)
        spread = np.maximum(system.difference(places, places[0]).std(axis=0), 1e-2 * self._sizes)
        known = np.nan_to_num(system.wrap(states))
        found = KDTree(periodic_copies(system, places) / spread).query(known / spread)[1]
        return self.follow(k, states, heaviest_first[first[found % len(places)]])

    def follow(self, k: int, states: Floats, curves: Indices) -> Floats:
        """The controls for states that each follow the given curve."""
        system = self._system
        x = np.nan_to_num(system.wrap(states))
        offsets = system.difference(x, self._curves.states[curves, k]) / self._sizes
        offsets[np.abs(offsets) < _ON_THE_CURVE] = 0
        usual, direct = (
            np.einsum("sij,sj->si", each[curves, k], offsets) * self._efforts
            for each in (self._gains, self._direct)
        )
        # Far from every curve the gains mean nothing, and must not fling the state further still.
        limits = np.outer([-_MOST_EFFORT, _MOST_EFFORT], self._efforts)
        least, most = np.clip(limits, *system.control_bounds.T)
        own = self._curves.controls[curves, k]
        u = np.clip(own + usual, least, most)
        rows = np.flatnonzero(self._breaks(k, x, u))
        for share in _SHARES:
            tried = np.clip((own + usual + share * (direct - usual))[rows], least, most)
            broken = self._breaks(k, x[rows], tried)
            u[rows[~broken]], rows = tried[~broken], rows[broken]
        if len(rows):
            u[rows] = np.clip(self._within_bounds(k, x[rows], u[rows]), least, most)
        return u

    def _within_bounds(self, k: int, x: Floats, u: Floats) -> Floats:
        """The nearest controls that keep the next state within its bounds, by Newton's method."""
        system, nudges = self._system, _DIFFERENCE * np.diag(self._efforts)
        lower, upper = np.where(system.periodic, [[-np.inf], [np.inf]], system.state_bounds.T)
        for _ in range(_CORRECTIONS):
            y = system.step(k, x, u)
            excess = np.nan_to_num((y - np.clip(y, lower, upper)) / self._sizes, posinf=0, neginf=0)
            moved = system.difference(system.step(k, x[:, None], u[:, None] + nudges), y[:, None])
            slopes = np.nan_to_num(
                moved.mT / self._sizes[:, None] / _DIFFERENCE, posinf=0, neginf=0
            )
            change = np.linalg.pinv(slopes * (excess != 0)[..., None]) @ excess[..., None]
            u = u - change[..., 0] * self._efforts
        return u

    def _breaks(self, k: int, x: Floats, u: Floats) -> Mask:
        system = self._system
        landed, (lower, upper) = system.wrap(system.step(k, x, u)), system.state_bounds.T
        outside = ((landed < lower) | (landed > upper)).any(axis=-1)
        return np.asarray(outside | system.forbids(k, x, u) | system.forbids_state(k + 1, landed))


def periodic_copies(system: System, places: Floats) -> Floats:
    """The places, then their copies one period away: a state may lie across the seam."""
    for axis in np.flatnonzero(system.periodic):
        turn = np.where(np.arange(len(system.x)) == axis, np.diff(system.state_bounds[axis]), 0.0)
        places = np.concatenate([places, places + turn, places - turn])
    return places


def _sizes(offsets: Floats, values: Floats) -> Floats:
    sizes = np.abs(offsets).max(axis=(0, 1))
    return np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or np.abs(values).max() or 1.0)


def _regulators(
    system: System, x: Floats, u: Floats, sizes: Floats, efforts: Floats, final: float
) -> tuple[Floats, Floats]:
    """The gains of a Riccati sweep along each curve, and those that aim for its very next state.

    Both are in units of `sizes` and `efforts`.
    """
    (count, steps, m), n = u.shape, len(sizes)
    nudges = _DIFFERENCE * np.diag(np.append(sizes, efforts))
    gains, P = np.zeros((count, steps, m, n)), final * np.tile(np.eye(n), (count, 1, 1))
    direct = gains.copy()
    for k in reversed(range(steps)):
        z = np.hstack([x[:, k], u[:, k]])[:, None]
        above, below = (system.step(k, w[..., :n], w[..., n:]) for w in (z + nudges, z - nudges))
        slopes = system.difference(above, below).transpose(0, 2, 1) / (
            2 * _DIFFERENCE * sizes[:, None]
        )
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        A, B = slopes[..., :n], slopes[..., n:]
        gains[:, k] = K = -np.linalg.solve(np.eye(m) + B.mT @ P @ B, B.mT @ P @ A)
        direct[:, k] = -np.linalg.pinv(B) @ A
        loop = A + B @ K
        P = np.eye(n) + K.mT @ K + loop.mT @ P @ loop
        # What no control can steer would otherwise grow until it drowns the rest.
        P /= np.maximum(1, np.abs(P).max(axis=(1, 2), keepdims=True) / 1e12)
    return gains, direct


def _fitted(
    system: System, x: Floats, u: Floats, prior: Floats, sizes: Floats, efforts: Floats, held: Mask
) -> Floats:
    """Ridge regression towards `prior`, on the curves that stay nearest over the whole horizon."""
    from scipy.spatial import KDTree

    count, n = len(x), len(sizes)
    unwound = x[:, :1] + np.cumsum(
        system.difference(x, np.concatenate([x[:, :1], x[:, :-1]], 1)), 1
    )
    whole = (system.difference(x[:, :1], x[0, 0]) + unwound - x[:, :1]) / sizes
    whole = whole.reshape(count, -1)
    near = KDTree(whole).query(whole, min(count, 1 + 3 * n))[1][:, 1:]
    dx = (system.difference(x[near], x[:, None]) / sizes)[:, :, :-1].transpose(0, 2, 1, 3)
    du = ((u[near] - u[:, None]) / efforts).transpose(0, 2, 1, 3)
    # A neighbour that rests where this curve moves, or the reverse, says nothing of the slope.
    dx = dx * (held[near] == held[:, None]).all(axis=-1).transpose(0, 2, 1)[..., None]
    moments = dx.mT @ dx
    ridge = _SHOWN**2 * np.trace(moments, axis1=2, axis2=3) / n + 1e-18
    unexplained = dx.mT @ (du - dx @ prior.mT)
    return prior + np.linalg.solve(moments + ridge[..., None, None] * np.eye(n), unexplained).mT
