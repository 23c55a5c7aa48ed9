"""The optimiser of a problem with an entropy, kept as its values. Flows are formed on request."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, read_only
from formulations.core.formulation import Outcome
from formulations.core.instance import Instance
from formulations.core.transport import Arrays, Controller, Policy, Transport
from formulations.graph.flow import Flow, no_flow
from formulations.graph.priced.gibbs import policy_bound
from formulations.graph.priced.lower import priced_bound
from formulations.graph.soft.sweeps import SoftGraph, SoftSweeps
from formulations.results.grid_outcome import escape_warnings
from formulations.results.grid_transport import GridTransport
from formulations.results.shadow_prices import shadow_prices, weight_slopes
from formulations.runtime.memory import require_memory

#: The policy lists this many moves at a time.
_MOVES_AT_ONCE = 1_000_000
_NUDGE = 1e-4


def policy_outcome(
    instance: Instance, terminal: Floats, prices: Floats, policy: tuple[Floats, Floats, Floats]
) -> Outcome:
    """The bounds from these duals, and from the soft policy of `policy_bound`."""
    graph = instance.graph
    lower, upper = priced_bound(graph, terminal, prices), policy_bound(graph, *policy)
    values = SoftGraph(graph).priced(policy[1], graph.entropy).backward(policy[0])
    transport = SoftTransport(instance, values, *policy[1:])
    diagnostics = {"marginal_error": upper.marginal_error, "entropy": transport.entropy()}
    if not graph.whole:
        diagnostics["moved"] = float(transport.first.sum())
    if escaped := transport.escaped():
        diagnostics["left_box"] = escaped
    warnings = escape_warnings(escaped)
    if not np.isfinite(upper.bound):
        warnings.append(
            "the policy misses a constraint by more than rounding, so it bounds nothing"
        )
    return Outcome(
        value=upper.cost,
        lower=lower.bound,
        upper=upper.bound,
        allowance=upper.allowance,
        warnings=tuple(warnings),
        diagnostics=diagnostics,
        transport=transport,
    )


@dataclass(frozen=True, eq=False)
class SoftTransport(Transport):
    """The soft policy of these `values` and `side_prices`, started from the measure `first`."""

    instance: Instance
    values: tuple[Floats, ...]
    side_prices: Floats
    first: Floats

    def to_arrays(self) -> Arrays:
        return {
            "values": np.concatenate(self.values),
            "layer_sizes": np.array([len(each) for each in self.values]),
            "prices": self.side_prices,
            "first": self.first,
        }

    @classmethod
    def from_arrays(cls, instance: Instance, arrays: Arrays) -> "SoftTransport":
        values = np.split(arrays["values"], np.cumsum(arrays["layer_sizes"])[:-1])
        return cls(instance, tuple(values), arrays["prices"], arrays["first"])

    def __getstate__(self) -> dict[str, object]:
        return {key: each for key, each in vars(self).items() if key != "listed" and key[0] != "_"}

    def nodes(self) -> tuple[Floats | tuple[str, ...], ...]:
        layers = self.instance.graph.layers
        return tuple(each.names if each.named else each.points for each in layers)

    def value_functions(self) -> tuple[Floats, ...]:
        return tuple(map(read_only, self.values))

    def measures(self) -> tuple[Floats, ...]:
        return tuple(read_only(self._sweeps.masses(each)) for each in self._potentials)

    def flows(self) -> tuple[sparse.csr_array, ...]:
        return self.listed.flows()

    def coupling(self) -> sparse.csr_array:
        pairs = float(len(self.first)) * max(map(len, self.values))
        require_memory(40 * pairs, f"a coupling of {pairs:,.0f} pairs", "use a smaller grid")
        return self.listed.coupling()

    def prices(self) -> dict[str, Any]:
        problem, graph, moved = self.instance.problem, self.instance.graph, float(self.first.sum())
        return shadow_prices(problem, graph, self.values, self.side_prices, moved)

    def weight_sensitivities(self) -> tuple[Floats, Floats | None]:
        return weight_slopes(self.instance.graph, self.values, self.side_prices)

    def needs_policy(self) -> bool:
        return True

    def controller(self) -> Controller | None:
        """The argmin, which is the policy's likeliest control."""
        return self._with(no_flow(self.instance.graph)).controller()

    def policy(self) -> Policy | None:
        return None if self.instance.graph.layers[0].named else self._drawn

    def entropy(self) -> float:
        """The policy's entropy over all stages: the fall in the values for each degree of heat."""
        sweeps, total = self._sweeps, 0.0
        used = np.flatnonzero(self.first)
        cold, hot = (
            sweeps.at(sweeps.t * (1 + nudge)).backward(self.values[-1])[0][used]
            for nudge in (-_NUDGE, _NUDGE)
        )
        for k, (at_tails, at_aims) in enumerate(self._soft.log_volumes):
            potential = self._potentials[k]
            total += float(sweeps.masses(potential) @ at_tails)
            if at_aims.any():
                total += float(sweeps.masses(sweeps.aimed(k, self.values, potential)) @ at_aims)
        return float(total + self.first[used] @ (cold - hot) / (2 * _NUDGE * sweeps.t))

    def escaped(self) -> float:
        """The mass that leaves the grid's box, summed over the stages."""
        sweeps = self._sweeps
        return sum(
            float(sweeps.masses(sweeps.aimed(k, self.values, self._potentials[k])) @ stage.escapes)
            for k, stage in enumerate(self.instance.graph.stages)
            if stage.escapes is not None
        )

    def likeliest(self, nodes: int) -> GridTransport:
        """In each stage, the moves of the fullest few nodes that carry a notable share."""
        parts = []
        for k, measure in enumerate(self.measures()[:-1]):
            fullest = np.where(measure >= np.sort(measure)[-nodes:][0], measure, 0.0)
            fullest[np.flatnonzero(fullest)[nodes:]] = 0.0
            parts.append(self._sweeps.leaving(k, self.values, fullest, 1e-9))
        return self._with(tuple(parts))

    def _drawn(self, k: int, x: Floats, rng: np.random.Generator) -> Floats:
        graph, u = self.instance.graph, np.empty((len(x), len(self.instance.continuous.controls)))
        layer, stage = graph.layers[k], graph.stages[k]
        nodes = layer.nearest(x, np.flatnonzero(np.isfinite(self.values[k] + self._potentials[k])))
        distinct, each = np.unique(nodes), stage.size / stage.shape[0]
        for batch in np.array_split(distinct, 1 + int(len(distinct) * each // _MOVES_AT_ONCE)):
            flow, own = list(no_flow(graph)), np.isin(nodes, batch)
            flow[k] = self._sweeps.leaving(
                k, self.values, np.isin(range(layer.size), batch).astype(float)
            )
            law = self._with(tuple(flow)).policy()
            assert law is not None
            u[own] = law(k, x[own], rng)
        return u

    def _with(self, flow: Flow) -> GridTransport:
        return GridTransport(self.instance, self.values, flow, self.side_prices)

    @cached_property
    def _soft(self) -> SoftGraph:
        return SoftGraph(self.instance.graph)

    @cached_property
    def _sweeps(self) -> SoftSweeps:
        return self._soft.priced(self.side_prices, self.instance.graph.entropy)

    @cached_property
    def _potentials(self) -> list[Floats]:
        return self._sweeps.forward(self.values, self.first)

    @cached_property
    def listed(self) -> GridTransport:
        """The same with the mass of every move written out."""
        return self._with(self._sweeps.flow(self.values, self.first))
