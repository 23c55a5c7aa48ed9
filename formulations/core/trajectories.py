"""Weighted trajectories: a measure on curves."""

from dataclasses import dataclass

from ddot_model.values import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """Curves of the system, each with the mass that follows it.

    Attributes
    ----------
    states
        Shape (curves, steps + 1, states). On a graph problem, node names of shape
        (curves, steps + 1).
    controls
        Shape (curves, steps, controls); there are no controls on a graph problem.
    weights, costs
        The mass on each curve, and the curve's total cost.
    """

    states: Floats
    controls: Floats
    weights: Floats
    costs: Floats

    def __repr__(self) -> str:
        count, steps = len(self.weights), self.states.shape[1] - 1
        return (
            f"Trajectories({count:,} curve{'s' * (count != 1)} of {steps} step{'s' * (steps != 1)};"
            " see .states, .controls, .weights and .costs)"
        )
