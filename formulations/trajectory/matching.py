"""The choice of masses on pairs of points, given each pair's cost.

    minimise    sum of (c(x, y) + terminal cost of y) plan(x, y) + the penalties of kl ends

The masses at an exact end are its weights, and at an at-most end no more than those. All are in
units of the problem's `mass`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import kl_div

from ddot_model.ends import SAME_TOTAL, Kind, Match
from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.values import Floats, Indices
from formulations.core.formulation import SolverFailed
from formulations.core.run import Run
from formulations.runtime.stopping import Stopped
from formulations.solvers.network_simplex import transport
from formulations.trajectory.pricing import Pair

#: The share of all mass, or of one atom's, that rounding in the transport LP explains.
ROUNDING = 1e-13
#: An atom that lacks this share of its own weight is too light for the transport LP to see.
_OVERLOOKED = 1e-6
_PARTNERS = 8
#: An interior-point solver leaves up to this share of an atom's mass on pairs that it does not use.
_RESIDUE = 1e-7
_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


class Side(NamedTuple):
    """One end: how it is matched, and the amount that was written for each of its points."""

    kind: Kind
    amounts: Floats
    penalty: float = 0.0

    @classmethod
    def of(cls, problem: Problem, match: Match, end: Points) -> "Side":
        full = problem.mass_is_fixed and abs(match.total / problem.mass - 1) <= SAME_TOTAL
        if match.exact or (match.kind == "at-most" and full):
            return cls("exact", end.weights)
        if match.kind == "free":
            return cls("exact" if problem.mass_is_fixed else "free", end.weights)
        return cls(match.kind, end.weights * match.total / problem.mass, match.penalty or 0.0)

    @property
    def most(self) -> Floats:
        """The most mass that each point may have."""
        limited = self.kind in ("exact", "at-most")
        return self.amounts if limited else np.full(len(self.amounts), np.inf)


@dataclass(frozen=True, eq=False)
class Matching:
    """The two `sides`. If the mass is `fixed`, exactly 1 moves. `arrival` is each target's cost."""

    sides: tuple[Side, Side]
    fixed: bool
    arrival: Floats

    @classmethod
    def of(cls, problem: Problem, sources: Points, targets: Points) -> "Matching":
        first, last = map(Side.of, [problem] * 2, problem.matches, (sources, targets))
        # At an exact end the terminal cost is the same for every plan.
        chosen = problem.target is not None and last.kind != "exact"
        arrival = problem.final_cost(targets.points) if chosen else np.zeros(len(last.amounts))
        return cls((first, last), problem.mass_is_fixed, arrival)

    def cheapest(self, costs: Floats, barred: Floats, run: Run) -> tuple[list[Pair], Floats]:
        """The plan that has least `barred`, and then least cost."""
        endless = np.isinf(self.arrival)
        costs = costs + np.where(endless, 0.0, self.arrival)
        barred = np.where(endless, 1 + barred.max(), barred)
        # Without a limit of its own, since the best plan so far is read off when time is up.
        run = replace(run, time_limit=None)
        penalised = any(each.kind == "kl" for each in self.sides)
        rows, columns, masses = (self._by_cones if penalised else self._by_simplex)(
            costs, barred, run
        )
        return list(zip(rows.tolist(), columns.tolist(), strict=True)), masses

    def charge(self, pairs: list[Pair], masses: Floats) -> float:
        """What a plan costs beside its trajectories: on arrival, and in penalties."""
        last = self._marginals(pairs, masses)[1]
        return float(last[last > 0] @ self.arrival[last > 0]) + self.penalty(pairs, masses)

    def penalty(self, pairs: list[Pair], masses: Floats) -> float:
        ends = zip(self.sides, self._marginals(pairs, masses), strict=True)
        return sum(s.penalty * float(kl_div(m, s.amounts).sum()) for s, m in ends if s.kind == "kl")

    def shortfalls(self, pairs: list[Pair], masses: Floats) -> list[Floats]:
        """For the sources and the targets, what each atom lacks; negative if it has too much."""
        return [
            side.amounts - own if side.kind == "exact" else np.minimum(side.most - own, 0.0)
            for side, own in zip(self.sides, self._marginals(pairs, masses), strict=True)
        ]

    def overlooked(self, pairs: list[Pair], masses: Floats) -> list[tuple[int, int, float]]:
        """The atoms of which much lacks: 0 for a source or 1 for a target, which, and how much."""
        return [
            (side, int(atom), float(missing[atom]))
            for side, missing in enumerate(self.shortfalls(pairs, masses))
            for atom in np.flatnonzero(missing > _OVERLOOKED * self.sides[side].amounts)
        ]

    def with_light_atoms(
        self, pairs: list[Pair], masses: Floats, joins: Callable[[Pair], bool]
    ) -> tuple[list[Pair], Floats]:
        """The plan, with each atom that is lost in its rounding joined to a heavy one, if `joins`.

        The heavy one then has too much by a rounding error, which the bound allows for.
        """
        plan = dict(zip(pairs, masses, strict=True))
        for side, atom, missing in self.overlooked(pairs, masses):
            if missing <= 10 * ROUNDING:
                partners = np.argsort(-self.sides[1 - side].amounts)[:_PARTNERS].tolist()
                choices = ((other, atom) if side else (atom, other) for other in partners)
                if (pair := next(filter(joins, choices), None)) is not None:
                    plan[pair] = plan.get(pair, 0.0) + missing
        return list(plan), np.array(list(plan.values()))

    def _marginals(self, pairs: list[Pair], masses: Floats) -> list[Floats]:
        nodes = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return [
            np.bincount(own, masses, len(side.amounts)).astype(np.float64)
            for own, side in zip(nodes, self.sides, strict=True)
        ]

    def _by_simplex(
        self, costs: Floats, barred: Floats, run: Run
    ) -> tuple[Indices, Indices, Floats]:
        """What an at-most end leaves unused goes to one more point at the other end."""
        free = costs[barred == 0] if self.fixed else np.append(costs[barred == 0], 0.0)
        low, spread = (free.min(), np.ptp(free) or 1.0) if free.size else (0.0, 1.0)
        # No cycle of free pairs can save as much as one barred pair costs.
        table = ((costs - low) / spread).clip(0, 1) + barred * (min(costs.shape) + 2)
        table = np.pad(table, (0, 1), constant_values=0.0 if self.fixed else -low / spread)
        table[-1, -1] = np.inf if self.fixed else table[-1, -1]
        # A limit far above what can move would drown the other masses in its rounding.
        most = 1.0 if self.fixed else min(each.most.sum() for each in self.sides)
        a, b = (np.minimum(each.most, most) for each in self.sides)
        spare = [
            0.0 if side.kind == "exact" else own.sum() - self.fixed
            for side, own in zip(self.sides, (a, b), strict=True)
        ]
        supply, demand = (
            np.append(own, left) if left > 0 else own
            for own, left in ((a, spare[1]), (b, spare[0]))
        )
        found = transport(table[: len(supply), : len(demand)].copy(), supply, demand, run)
        if found.plan is None and run.should_stop():
            raise Stopped
        if found.status != "optimal":
            raise SolverFailed("the network simplex did not solve the transport LP")
        plan = found.plan.tocoo()
        kept = (plan.row < len(a)) & (plan.col < len(b))
        kept &= plan.data > ROUNDING * np.minimum(supply[plan.row], demand[plan.col])
        return plan.row[kept], plan.col[kept], plan.data[kept]

    def _by_cones(self, costs: Floats, barred: Floats, run: Run) -> tuple[Indices, Indices, Floats]:
        """At least one end is kl. So only the other constrains the plan, and scaling mends it."""
        import cvxpy as cp

        from formulations.solvers.cvxpy_backend import solve_conic

        hard = int(self.sides[0].kind == "kl")
        side, least = self.sides[hard], barred.min(axis=1 - hard, keepdims=True)
        level = 0.0
        if self.fixed:  # barred pairs are used only by as many points as must
            order = np.argsort(least.ravel(), kind="stable")
            needed = np.searchsorted(np.cumsum(side.most[order]), 1.0)
            level = least.max() if side.kind == "exact" else least.ravel()[order[needed]]
        nodes = np.nonzero((barred == least) & (barred <= level))
        if not (count := len(nodes[0])):
            return nodes[0], nodes[1], np.empty(0)
        plan = cp.Variable(count, nonneg=True)
        objective, constraints = costs[nodes] @ plan, [cp.sum(plan) == 1] * self.fixed
        for own, end in zip(nodes, self.sides, strict=True):
            used, rows = np.unique(own, return_inverse=True)
            got = sparse.csr_array((np.ones(count), (rows, np.arange(count)))) @ plan
            if end.kind == "kl":
                objective += end.penalty * cp.sum(cp.kl_div(got, end.amounts[used]))
            elif end.kind == "exact":
                constraints = [got == end.amounts[used]]
            elif end.kind == "at-most":
                constraints.append(got <= end.amounts[used])
        unit = float(np.median(np.abs(costs[nodes]))) or max(each.penalty for each in self.sides)
        program = cp.Problem(cp.Minimize(objective / unit), constraints)
        solve_conic(program, Run("cvxpy:clarabel", interrupted=run.interrupted), **_TIGHT)
        if plan.value is None:
            raise Stopped if run.should_stop() else SolverFailed("Clarabel found no matching")
        masses = self._mended(side, nodes[hard], np.maximum(plan.value, 1e-300))
        return nodes[0][masses > 0], nodes[1][masses > 0], masses[masses > 0]

    def _mended(self, side: Side, atoms: Indices, masses: Floats) -> Floats:
        """The masses without the solver's residue, scaled to what this side and the total allow."""
        wanted = np.bincount(atoms, masses, len(side.amounts)).astype(np.float64)
        masses = masses * (masses > _RESIDUE * wanted[atoms])
        if side.kind == "exact":
            wanted = side.amounts
        else:
            wanted = np.minimum(wanted, side.most)
            if self.fixed:
                room = np.minimum(side.most - wanted, 1.0) * (wanted > 0)
                lacking = 1 - wanted.sum()
                shares = room if lacking > 0 else wanted
                wanted = wanted + lacking * shares / (shares.sum() or 1.0)
        return masses / np.bincount(atoms, masses)[atoms] * wanted[atoms]


def too_little(problem: Problem) -> str | None:
    """A witness of infeasibility, if an at-most end holds less than the mass that must move."""
    for name, match in zip(("initial", "target"), problem.matches, strict=True):
        short = match.total < problem.mass * (1 - SAME_TOTAL)
        if problem.mass_is_fixed and match.kind == "at-most" and short:
            return (
                f"a mass of {problem.mass:.10g} has to move, but the {name} marginal allows at "
                f"most {match.total:.10g}"
            )
    return None
