"""Masses on trajectories."""

from typing import NamedTuple

from ddot_model.values import Floats
from formulations.trajectory.curves import Curve
from formulations.trajectory.matching import ROUNDING
from formulations.trajectory.pricing import Pair


class Plan(NamedTuple):
    """Masses on trajectories.

    Attributes
    ----------
    pairs
        The source and the target of each trajectory.
    unrouted
        The mass for which no trajectory was found.
    doubt
        What better local optima, and the pairs left unsolved, are expected to save.
    complete
        Whether every pair was solved, or ruled out by convexity.
    charge
        What the ends add to the cost of the trajectories, as far as it depends on the plan.
    """

    pairs: list[Pair]
    curves: list[Curve]
    masses: Floats
    unrouted: float
    doubt: float
    complete: bool
    rounds: int
    tried: int
    failed: int
    charge: float = 0.0

    @property
    def cost(self) -> float:
        return float(self.masses @ [each.cost for each in self.curves]) + self.charge

    @property
    def routed(self) -> bool:
        return self.unrouted <= 10 * ROUNDING
