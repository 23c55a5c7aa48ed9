"""A finite transport problem on named nodes."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ddot_model import limits
from ddot_model.arguments import as_entropy
from ddot_model.constraints import limits_of, read_constraints
from ddot_model.definition import GraphDefinition, Head
from ddot_model.ends import checked_moved, unequal_totals, unwrapped
from ddot_model.errors import ProblemError, located, shown, unknown
from ddot_model.problem import Problem
from ddot_model.statement import problem_html
from ddot_model.symbolic.expressions import as_number
from ddot_model.symbolic.meant import precision
from ddot_model.values import FrozenMapping, whole_number

_ARGUMENTS = (
    *("arcs", "steps", "initial", "target", "default_cost", "wait", "terminal_cost", "moved"),
    *("constraints", "entropy", "name"),
)
#: The probabilities of a move's outcomes may miss 1 by this much, as 0.3333333333 thrice does.
_TYPED_PROBABILITIES = 1e-9


class GraphProblem(GraphDefinition):
    """Move `initial` to `target` along exactly `steps` arcs of a graph, at least total cost.

    Parameters
    ----------
    arcs
        Each is (from, to, cost), or (from, to, cost, capacity) if it carries at most so much at
        each stage. `to` may be a dictionary of nodes and their probabilities. The arcs are the
        same at every stage. Mass can wait at a node only along an arc from it to itself.
    steps
        The number of transitions.
    initial, target
        The weight of each node that has any. Each set is normalised to mass 1, unless `Matched`
        makes one of them a limit or a wish. Without a target the end is free.
    default_cost
        The cost of every ordered pair that `arcs` leaves out, a node with itself included.
        Without it such pairs have no arc.
    wait
        The cost of an arc from each node to itself.
    terminal_cost
        The cost of ending at each node; 0 at those left out.
    constraints
        As for `Problem`. `expected` is a list of nodes, for the probability of being at one of
        them, or a dictionary with a number for each of some nodes.
    moved, entropy
        As for `Problem`.
    name
        A title for tables and reports.
    """

    #: The relative spacing of the floats that the weights were given in (internal).
    precision = precision(1.0)

    def __init__(
        self,
        *,
        arcs: Iterable[Sequence[Any]],
        steps: int,
        initial: Any,
        target: Any = None,
        default_cost: float | None = None,
        wait: float | None = None,
        terminal_cost: Mapping[Any, Any] | None = None,
        moved: float | None = None,
        constraints: Any = (),
        entropy: float = 0.0,
        name: str = "",
    ) -> None:
        if not isinstance(arcs, Iterable):
            raise ProblemError("graph.arcs: expected a list of [from, to, cost]")
        read = [_arc(arc, index) for index, arc in enumerate(arcs)]
        ends = ((tail, head) if isinstance(head, str) else (tail, *head) for tail, head, *_ in read)
        for key, cost in (("default_cost", default_cost), ("wait", wait)):
            with located(f"graph.{key}"):
                self._set(**{key: None if cost is None else _cost(cost)})
        self._set(
            arcs=tuple(arc[:3] for arc in read),
            capacities=FrozenMapping(
                {n: arc[3] for n, arc in enumerate(read) if arc[3] < math.inf}
            ),
            steps=whole_number(steps, "steps", 1, limits.STEPS),
            entropy=as_entropy(entropy),
            name=str(name),
            nodes=tuple(dict.fromkeys(node for each in ends for node in each)),
        )
        self._place(initial, target, moved)
        with located("terminal_cost"):
            self._set(
                terminal_cost=None if terminal_cost is None else self._on_nodes(terminal_cost)
            )
        written = read_constraints(constraints, self.steps, self._expected, _finite)
        self._set(constraints=written, limits=limits_of(written, self.steps, lambda x, _: x))

    def replace(self, **changes: Any) -> "GraphProblem":
        """A copy with some arguments changed."""
        if parameters := changes.pop("parameters", None):
            key = next(iter(parameters))
            raise ProblemError(f"unknown parameter {key!r}; a problem on a graph has none")
        if strangers := changes.keys() - set(_ARGUMENTS):
            raise ProblemError(unknown("argument", min(strangers), _ARGUMENTS))
        arguments = {key: getattr(self, key) for key in _ARGUMENTS}
        arguments["arcs"] = self.written_arcs
        for place, match in zip(("initial", "target"), self.matches, strict=True):
            arguments[place] = match.around(arguments[place])
        changed = GraphProblem(**arguments | changes)
        if changes.keys() >= {"initial", "target"}:
            return changed
        return changed._with(precision=max(self.precision, changed.precision))

    @property
    def written_arcs(self) -> list[tuple[Any, ...]]:
        """The arcs with their capacities (internal)."""
        limited = self.capacities
        return [(*arc, limited[n]) if n in limited else arc for n, arc in enumerate(self.arcs)]

    def _place(self, initial: Any, target: Any, moved: Any) -> None:
        matches, nodes, spacings = [], dict.fromkeys(self.nodes), [precision(1.0)]
        for place, value in (("initial", initial), ("target", target)):
            with located(place):
                given, match = unwrapped(value, place)
                if match.kind == "covariance-at-most":
                    raise ProblemError("match: covariance-at-most needs a Gaussian target")
            weights = None
            if match.kind != "free":
                with located(f"{place}.weights"):
                    weights = _weights(given)
                    for node in weights:
                        if node not in nodes and self.default_cost is None:
                            raise ProblemError(unknown("node", node, nodes))
                nodes |= dict.fromkeys(weights)
                spacings += map(precision, given.values())
            matches.append(match.weighing(None if weights is None else sum(weights.values())))
            self._set(**{place: weights})
        pair = matches[0], matches[1]
        self._set(matches=pair, moved=checked_moved(moved, pair))
        self._set(nodes=tuple(nodes), precision=max(spacings))

    def _on_nodes(self, given: Any) -> Mapping[str, float]:
        values, known = _by_node(given, "a number for each of some nodes", _finite), {*self.nodes}
        for node in values:
            if node not in known:
                raise ProblemError(unknown("node", node, self.nodes))
        return values

    def _expected(self, given: Any) -> Mapping[str, float]:
        if isinstance(given, str | Integral):
            given = [given]
        if isinstance(given, list | tuple | set):
            given = dict.fromkeys(map(_node, given), 1.0)
        return self._on_nodes(given)

    def __repr__(self) -> str:
        return f"GraphProblem({len(self.nodes)} nodes, {len(self.arcs)} arcs, {self.steps} steps)"

    def _repr_html_(self) -> str:
        return problem_html(self)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user should know about how the problem was read."""
        notes: list[str] = []
        if all(match.exact for match in self.matches):
            notes += unequal_totals(*(match.total for match in self.matches))
        dearer = (
            tail
            for tail, head, cost in self.arcs
            if self.wait is not None and tail == head and cost > self.wait
        )
        if not self.entropy and (node := next(dearer, None)) is not None:
            notes.append(f"graph.wait is cheaper than the arc {node} -> {node}, which is not used")
        return tuple(notes)


AnyProblem = Problem | GraphProblem


def _node(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise ProblemError(f"a node's name is text or a whole number, got {shown(value)}")
    if not isinstance(value, str) and abs(int(value)) > 10**limits.NAME_CHARACTERS:
        raise ProblemError(f"a node's number has more than {limits.NAME_CHARACTERS} digits")
    return str(value)


def _cost(value: Any) -> float:
    if math.isinf(cost := as_number(value)):
        raise ProblemError("a cost must be finite; leave the arc out to forbid it")
    return cost


def _finite(value: Any) -> float:
    if math.isinf(number := as_number(value)):
        raise ProblemError(f"expected a finite number, got {number}")
    return number


def _arc(arc: Any, index: int) -> tuple[str, Head, float, float]:
    with located(f"graph.arcs[{index}]"):
        if not isinstance(arc, list | tuple | np.ndarray) or len(arc) not in (3, 4):
            raise ProblemError("expected [from, to, cost] or [from, to, cost, capacity]")
        with located("capacity"):
            capacity = math.inf if len(arc) == 3 or arc[3] is None else as_number(arc[3])
            if capacity < 0:
                raise ProblemError(f"it is {capacity:g}, and cannot be negative")
        head = _outcomes(arc[1]) if isinstance(arc[1], Mapping) else _node(arc[1])
        return _node(arc[0]), head, _cost(arc[2]), capacity


def _outcomes(given: Mapping[Any, Any]) -> Head:
    chances = _by_node(given, "", lambda value: _amount(value, "probability"))
    if abs((total := math.fsum(chances.values())) - 1) > _TYPED_PROBABILITIES:
        raise ProblemError(f"the probabilities of its outcomes add up to {total:.10g}, not to 1")
    return next(iter(chances)) if len(chances) == 1 else chances


def _amount(value: Any, what: str) -> float:
    if not 0 <= (amount := as_number(value)) < math.inf:
        raise ProblemError(f"the {what} is {value}; it must be finite and not negative")
    return amount


def _weights(given: Any) -> Mapping[str, float]:
    weights = _by_node(given, "the weight of each node", lambda value: _amount(value, "weight"))
    if not any(weights.values()):
        raise ProblemError("no node has a positive weight")
    return weights


def _by_node(given: Any, what: str, read: Callable[[Any], float]) -> Mapping[str, float]:
    if not isinstance(given, Mapping):
        raise ProblemError(f"expected {what}, such as {{ A = 1, B = 2 }}")
    values = {}
    for key, value in given.items():
        if (node := _node(key)) in values:
            raise ProblemError(f"the node {node!r} is given twice")
        with located(node):
            values[node] = read(value)
    return FrozenMapping(values)
