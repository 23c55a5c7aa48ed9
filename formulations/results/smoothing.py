"""The paths of a flow on a grid, with the grid's roughness averaged out.

A path must go from node to node, so it zigzags round the optimal trajectory, and paths from
neighbouring starts zigzag differently. An affine fit of the paths to their starts, over those that
run close together all the way, keeps what they share.
"""

import numpy as np

from ddot_model.system import System
from formulations.core.trajectories import Trajectories

#: More neighbours would smooth more, but would also draw the curves' ends together.
_CURVES, _NEIGHBOURS_FOR_A_STATE = 2_000, 25


def smoothed(system: System, paths: Trajectories) -> Trajectories:
    """Curves that stand for the paths. They obey the dynamics only nearly."""
    from scipy.spatial import KDTree

    x, u, weights = paths.states, paths.controls, paths.weights
    count, _, size = x.shape
    before = np.concatenate([np.broadcast_to(x[0, 0], (count, 1, size)), x[:, :-1]], axis=1)
    unwound = x[0, 0] + np.cumsum(system.difference(x, before), axis=1)
    spread = np.sqrt(np.average(np.square(unwound - np.average(unwound, 0, weights)), 0, weights))
    scaled = unwound / np.where(spread > 0, np.maximum(spread, 0.1 * spread.max(axis=0)), 1.0)

    # Drawn by the root of their weights, so that the tails get curves too.
    chances = np.sqrt(weights) / np.sqrt(weights).sum()
    anchors = np.random.default_rng(0).choice(count, min(count, _CURVES), False, chances)
    # The start counts as much as all the rest of the way.
    places = np.hstack([scaled[:, 0], scaled[:, 1:].reshape(count, -1) / np.sqrt(x.shape[1])])
    wanted = min(count, _NEIGHBOURS_FOR_A_STATE * size)
    near = KDTree(places).query(places[anchors], range(1, wanted + 1))[1]

    offsets = scaled[near, 0] - scaled[anchors, None, 0]
    design = np.concatenate([np.ones((*near.shape, 1)), offsets], axis=-1)
    weighted = design * (weights[near] / weights[near].sum(axis=1, keepdims=True))[..., None]
    ridge = 1e-4 * np.diag([0.0, *[1.0] * size])
    shares = np.linalg.solve(weighted.mT @ design + ridge, weighted.mT)[:, 0]
    states, controls, costs = (
        np.einsum("an,an...->a...", shares, each[near]) for each in (unwound, u, paths.costs)
    )
    return Trajectories(
        states=system.wrap(states),
        controls=np.clip(controls, *system.control_bounds.T),
        weights=chances[anchors] / chances[anchors].sum(),
        costs=costs,
    )
