"""A transport problem through a control system."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ddot_model import limits
from ddot_model.arguments import (
    as_entropy,
    as_parameter,
    as_positive,
    control_range,
    control_values,
    listed,
    named,
)
from ddot_model.constraints import limits_of, read_constraints
from ddot_model.definition import Definition
from ddot_model.ends import checked_moved, unequal_totals
from ddot_model.errors import ProblemError, located, unknown
from ddot_model.grid import Counts, Grid, check_shape, overridden
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.simple import Points
from ddot_model.placing import noise_law, noise_mean, placed
from ddot_model.statement import problem_html
from ddot_model.structure.actuation import Actuation, full_actuation
from ddot_model.structure.linear_quadratic import LinearQuadratic, linear_quadratic
from ddot_model.symbolic import algebra
from ddot_model.symbolic.assumptions import check_range, check_value, symbols_in
from ddot_model.symbolic.entries import Entry, positions, tabulated
from ddot_model.symbolic.expressions import (
    as_condition,
    as_expression,
    as_interval,
    as_quantity,
    name_of,
)
from ddot_model.symbolic.numeric import vectorise
from ddot_model.symbolic.parser import plain
from ddot_model.symbolic.printing import expression_text
from ddot_model.system import System
from ddot_model.values import Floats, FrozenMapping, Mask, read_only, whole_number

_FORMULAS = ("dynamics", "cost", "forbidden", "terminal_cost", "constraints")
_ARGUMENTS = (
    *("states", "controls", *_FORMULAS, "steps", "initial", "target", "parameters", "periodic"),
    *("moved", "max_density", "noise", "entropy", "grid", "name"),
)
#: These hold generated functions, and are made again on first use.
_GENERATED = ("system", "disturbed", "actuation", "_final_cost")


class Problem(Definition):
    """Move `initial` to `target` through x[k + 1] = f(x, u, k), at least total cost.

    Expressions are SymPy expressions or text. Symbols are matched by name, and one named `k`
    is the stage, from 0 to `steps - 1`, unless it is declared as something else.

    Parameters
    ----------
    states, controls
        Each variable with its (lower, upper) bounds, in order. Bounds may be infinite. A control
        that takes finitely many values is given by a set or a range of them.
    dynamics
        The next value of each state: by name, or as a list or column in their order.
    cost
        The stage cost L(x, u, k).
    steps
        The number of transitions; the paper's T is `steps + 1`.
    initial, target
        The marginals: `Gaussian`, `Points` and the like, frozen `scipy.stats` distributions,
        arrays, data frames, or paths of data files and images. Each is cut to the state bounds
        and normalised to mass 1, unless `Matched` makes one of them a limit or a wish. Without a
        target the end is free.
    terminal_cost
        A cost on the last state.
    moved
        How much mass moves, if neither end is matched exactly.
    constraints
        Dictionaries that bound a mean: `expected`, an expression or a condition in (x, u, k), is
        `at_most` or `at_least` a number at each of `stages`, or in their sum if `summed`.
    max_density
        The most mass for each unit of volume, at all stages between the first and the last.
    noise
        Independent random variables by name, each with its distribution. They are drawn afresh at
        each stage, after the control is chosen, and the dynamics and the cost may use them.
    entropy
        So many times the entropy of each stage's control, given its state, is taken off the cost.
    parameters
        Named numbers that the expressions may use. A list d has a value for each stage: d[k].
    forbidden
        Inequalities in (x, u, k) that no move may satisfy.
    periodic
        States that wrap round at their bounds, such as angles.
    grid
        The discretisation to use unless another is asked for.
    name
        A title for tables and reports.
    """

    _declared: Mapping[str, sp.Symbol]
    #: The marginals as read, before they are cut to the bounds.
    _uncut: Mapping[str, Marginal | None]
    _notes: tuple[str, ...] = ()
    #: The symbols with assumptions that the user's formulas were written in.
    _assumed: frozenset[sp.Symbol] = frozenset()
    _doubts: tuple[str, ...] = ()

    def __init__(
        self,
        *,
        states: Mapping[Any, Any],
        controls: Mapping[Any, Any],
        dynamics: Any,
        cost: Any,
        steps: int,
        initial: Any,
        target: Any = None,
        terminal_cost: Any = None,
        moved: float | None = None,
        constraints: Any = (),
        max_density: float | None = None,
        noise: Mapping[Any, Any] | None = None,
        entropy: float = 0.0,
        parameters: Mapping[Any, Any] | None = None,
        forbidden: Any = (),
        periodic: Any = (),
        grid: Grid | Counts | None = None,
        name: str = "",
    ) -> None:
        parameters, noise = ({} if each is None else each for each in (parameters, noise))
        self._declare(states, controls, parameters, periodic, steps, grid, name, noise)
        names = list(dict.fromkeys([*self._declared, "k"]))
        with located("cost"):
            self._set(cost=as_expression(cost, names))
        self._set(dynamics=self._read_dynamics(dynamics, names))
        regions = []
        for index, region in enumerate(listed(forbidden)):
            with located(f"forbidden[{index}]"):
                regions.append(self._without(self.noise, as_condition(region, names)))
        self._set(forbidden=tuple(regions))
        self._read_additions(terminal_cost, constraints, max_density, entropy)
        self._check_assumptions(symbols_in([cost, dynamics, forbidden, terminal_cost, constraints]))
        self._set(disturbed=self._fill_in())
        self._set(_doubts=(*self._doubts, *self._unused()))
        self._place(initial, target, moved)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed.

        `parameters` may name only those that change, and a bare count as `grid` changes only
        the nodes of the states. Data files are not read again.
        """
        if strangers := changes.keys() - set(_ARGUMENTS):
            raise ProblemError(unknown("argument", min(strangers), _ARGUMENTS))
        values = named(changes.pop("parameters", None) or {}, "parameters", as_parameter)
        rewritten = changes.keys() & {*_FORMULAS, "initial", "target"}
        if not rewritten and (strangers := values.keys() - self.parameters.keys()):
            raise ProblemError(unknown("parameter", min(strangers), self.parameters))
        arguments = {key: getattr(self, key) for key in _ARGUMENTS}
        for (place, marginal), match in zip(self._uncut.items(), self.matches, strict=True):
            arguments[place] = match.around(marginal)
        finite = {u: {"values": each} for u, each in self.control_values.items()}
        arguments["controls"] = {**self.controls, **finite}
        for key in ("states", "controls", "noise"):
            arguments[key] = {self._declared[s.name]: each for s, each in arguments[key].items()}
        merged = {**self.parameters, **values}
        changes["parameters"] = {self._declared.get(key, key): merged[key] for key in merged}
        if not isinstance(changes.get("grid"), Grid | None):
            changes["grid"] = overridden(self.grid, changes["grid"])
        changed = Problem(**arguments | changes)
        if not changes.keys() >= {"dynamics", "cost"}:
            changed._check_assumptions(self._assumed)
        return changed.noting(*self._notes)

    def noting(self, *notes: str) -> "Problem":
        """The same problem with more warnings (internal)."""
        return self._with(_notes=(*self._notes, *notes)) if notes else self

    def __repr__(self) -> str:
        moves = ", ".join(f"{x} <- {expression_text(f)}" for x, f in self.dynamics.items())
        return f"Problem({moves}; cost {expression_text(self.cost)}; {self.steps} steps)"

    def _repr_html_(self) -> str:
        return problem_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if key not in _GENERATED}

    @cached_property
    def system(self) -> System:
        """The dynamics and cost with the parameters filled in, and noise at its mean (internal)."""
        whole, count = self.disturbed, len(self.controls)
        if not self.noise:
            return whole
        means = algebra.exact_values({w.name: noise_mean(law) for w, law in self.noise.items()})
        *f, L = (algebra.substitute(each, means) for each in (*whole.f, whole.L))
        bounds = whole.control_bounds[:count]
        return replace(whole, u=whole.u[:count], f=tuple(f), L=L, control_bounds=bounds)

    @cached_property
    def disturbed(self) -> System:
        """The same with the noise, whose variables follow the controls in `u` (internal)."""
        return self._fill_in()

    @cached_property
    def actuation(self) -> Actuation | None:
        """The dynamics solved for the controls, where that can be done (internal)."""
        return None if self.control_values else full_actuation(self.system)

    @cached_property
    def terminal(self) -> sp.Expr:
        """The terminal cost as a formula in the states alone; 0 if there is none (internal)."""
        if self.terminal_cost is None:
            return sp.S.Zero
        with located("terminal_cost"):
            formula = self.filled(self.terminal_cost, range(self.steps, self.steps + 1))
            return algebra.substitute(formula, {self._stage: sp.Integer(self.steps)})

    def final_cost(self, x: Floats) -> Floats:
        """The terminal cost of each state; NaN where it is undefined (internal)."""
        return np.asarray(self._final_cost(x)[0], dtype=np.float64)

    @cached_property
    def _final_cost(self) -> Any:
        return vectorise([self.terminal], tuple(self.states))

    def filled(self, formula: sp.Basic, stages: range) -> sp.Basic:
        """One of the problem's formulas with the parameters put in, for these stages (internal)."""
        if values := algebra.exact_values(self.parameters):
            formula = algebra.substitute(formula, values)
        listing = len(values) < len(self.parameters) or formula.has(Entry)
        return tabulated(formula, self.parameters, self._stage, stages) if listing else formula

    @cached_property
    def matrices(self) -> LinearQuadratic | None:
        """The matrices, if the dynamics are affine and the cost quadratic (internal)."""
        return linear_quadratic(self.system, self.steps)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user should know about how the problem was read."""
        ends = dict(zip(("initial", "target"), self.marginals, strict=False))
        notes = [f"{place}: {note}" for place, each in ends.items() for note in each.notes]
        if all(match.exact for match in self.matches):
            totals = [
                match.total
                if match.mass or (type(each) is Points and each.given_weights is not None)
                else None
                for match, each in zip(self.matches, ends.values(), strict=True)
            ]
            notes += unequal_totals(*totals)
        return (*self._notes, *self._doubts, *notes)

    def in_user_symbols(self, expression: sp.Basic) -> sp.Basic:
        """`expression` in the symbols that the user declared, assumptions and all (internal)."""
        own = {algebra.symbol(name): theirs for name, theirs in self._declared.items()}
        return expression.xreplace(own)

    def _declare(
        self,
        states: Mapping[Any, Any],
        controls: Mapping[Any, Any],
        parameters: Mapping[Any, Any],
        periodic: Any,
        steps: int,
        grid: Grid | Counts | None,
        name: str,
        noise: Mapping[Any, Any] = Definition.noise,
    ) -> None:
        """Set everything that involves no expression."""
        x, u = named(states, "states", as_interval), named(controls, "controls", control_range)
        finite = named(controls, "controls", control_values)
        values = named(parameters, "parameters", as_parameter)
        laws = named(noise, "noise", noise_law)
        for place, found in (("states", x), ("controls", u)):
            if not found:
                raise ProblemError(f"{place}: at least one is needed")
        declared: dict[str, sp.Symbol] = {}
        spellings: set[str] = set()
        for key in (*states, *controls, *parameters, *noise):
            if plain(name_of(key)) in spellings:
                raise ProblemError(f"{name_of(key)!r} is declared twice")
            spellings.add(plain(name_of(key)))
            declared[name_of(key)] = sp.Symbol(key) if isinstance(key, str) else key
        for key, (lower, upper) in x.items():
            if lower == upper:
                raise ProblemError(f"states.{key}: the lower bound must be below the upper")
        with located("periodic"):
            wrapped = [name_of(key) for key in listed(periodic)]
            for key in wrapped:
                if key not in x:
                    raise ProblemError(unknown("state", key, x))
                if math.isinf(x[key][1] - x[key][0]):
                    raise ProblemError(f"{key} needs finite bounds, one period apart")
        self._set(
            states=FrozenMapping({algebra.symbol(key): ends for key, ends in x.items()}),
            controls=FrozenMapping({algebra.symbol(key): ends for key, ends in u.items()}),
            control_values=FrozenMapping(
                {algebra.symbol(key): v for key, v in finite.items() if v}
            ),
            noise=FrozenMapping({algebra.symbol(key): law for key, law in laws.items()}),
            parameters=FrozenMapping(values),
            periodic=tuple(algebra.symbol(key) for key in x if key in wrapped),
            steps=whole_number(steps, "steps", 1, limits.STEPS),
            grid=overridden(Grid(), grid),
            name=str(name),
            _declared=FrozenMapping(declared),
        )
        check_shape(self.grid, len(x), len(u))

    def _check_assumptions(self, used: Iterable[sp.Symbol]) -> None:
        """Name each assumption of SymPy's that the bounds or a parameter's value contradict."""
        ranges = {each.name: ends for each, ends in {**self.states, **self.controls}.items()}
        symbols, doubts = self._assumed.union(used, self._declared.values()), list[str | None]()
        for symbol in sorted(symbols, key=sp.srepr):
            if symbol.name in self.parameters:
                doubts += [check_value(symbol, x) for x in listed(self.parameters[symbol.name])]
            elif symbol.name in ranges:
                doubts.append(check_range(symbol, *ranges[symbol.name]))
            elif symbol.name == "k":
                doubts.append(check_range(symbol, 0, self.steps - 1, whole=True))
        doubts = [*filter(None, doubts), *self._doubts]
        self._set(_assumed=symbols, _doubts=tuple(dict.fromkeys(doubts)))

    def _read_dynamics(self, dynamics: Any, names: list[str]) -> Mapping[Any, Any]:
        states = [x.name for x in self.states]
        # A matrix or list, such as A*x + B*u, gives the next states in their order.
        if isinstance(dynamics, sp.MatrixBase | list | tuple) and len(dynamics) == len(states):
            dynamics = dict(zip(states, dynamics, strict=True))
        given = named(dynamics, "dynamics", lambda value: as_expression(value, names))
        for key in given:
            if key not in states:
                raise ProblemError(f"dynamics: {unknown('state', key, states)}")
        for key in states:
            if key not in given:
                raise ProblemError(f"dynamics: the next value of {key!r} is missing")
        return FrozenMapping({x: given[x.name] for x in self.states})

    def _read_additions(
        self, terminal_cost: Any, constraints: Any, max_density: Any, entropy: Any
    ) -> None:
        """Set what changes the objective or the constraints beyond the cost of the steps."""
        names = list(dict.fromkeys([*self._declared, "k"]))
        variables = [*self.states, *self.controls, *self.noise]
        self._set(max_density=as_positive(max_density, "max_density"), entropy=as_entropy(entropy))
        if self.max_density is not None and self.steps == 1:
            raise ProblemError("max_density: it holds between the ends, so it needs two steps")
        if terminal_cost is not None:
            with located("terminal_cost"):
                formula = as_expression(terminal_cost, names)
                self._set(terminal_cost=self._without([*self.controls, *self.noise], formula))
            self._set(terminal=self.terminal)
        written = read_constraints(
            constraints,
            self.steps,
            lambda value: self._without(self.noise, as_quantity(value, names)),
            lambda value: self._without(variables, as_expression(value, names)),
        )
        for index, each in enumerate(written):
            if self.steps in (each.stages or ()) and each.expected.has(*self.controls):
                raise ProblemError(
                    f"constraints[{index}]: stages: there is no control at stage {self.steps}, "
                    "which is the last state"
                )
        self._set(constraints=written, limits=limits_of(written, self.steps, self.filled))

    def _without(self, variables: Iterable[sp.Symbol], formula: sp.Basic) -> sp.Basic:
        for each in variables:
            if formula.has(each):
                kind = (
                    "noise" if each in self.noise else "state" if each in self.states else "control"
                )
                raise ProblemError(f"it cannot depend on the {kind} {each}")
        return formula

    def _unused(self) -> Iterable[str]:
        """A warning for noise, and for values of a stage's parameter, that no formula reads."""
        stepwise = [*self.dynamics.values(), self.cost, *self.forbidden]
        for w in self.noise:
            if not any(each.has(w) for each in stepwise):
                yield f"noise.{w} occurs in neither the dynamics nor the cost"
        lists = {name: x for name, x in self.parameters.items() if isinstance(x, tuple)}
        uses = [(each, range(self.steps)) for each in stepwise]
        uses += [
            (each, range(self.steps + 1)) for each in self.forbidden if not each.has(*self.controls)
        ]
        uses += [(self.terminal_cost, range(self.steps, self.steps + 1))]
        for limit in self.limits:
            stages = range(limit.stages[0], limit.stages[-1] + 1)
            uses += [(self.constraints[limit.constraint].expected, stages), (limit.written, stages)]
        last = dict.fromkeys(lists, -1)
        for formula, stages in uses if lists else ():
            for entry in () if formula is None else formula.atoms(Entry):
                name = entry.args[0].name
                last[name] = max(last[name], *positions(entry, lists, self._stage, stages))
        for name, values in lists.items():
            if last[name] < len(values) - 1:
                yield f"parameters.{name}: its values from {name}[{last[name] + 1}] on are not used"

    @cached_property
    def _stage(self) -> sp.Symbol:
        return sp.Dummy("k", real=True) if "k" in self._declared else algebra.symbol("k")

    def _fill_in(self) -> System:
        def filled(expression: sp.Basic, place: str) -> sp.Basic:
            with located(place):
                return self.filled(expression, range(self.steps))

        regions = [self._region(each) for each in self.forbidden]
        ranges = [*self.controls.values(), *[(-np.inf, np.inf)] * len(self.noise)]
        return System(
            x=tuple(self.states),
            u=(*self.controls, *self.noise),
            k=self._stage,
            f=tuple(filled(f, f"dynamics.{x}") for x, f in self.dynamics.items()),
            L=filled(self.cost, "cost"),
            forbidden=sp.Or(*regions),
            forbidden_states=sp.Or(*(each for each in regions if not each.has(*self.controls))),
            state_bounds=read_only(np.array(list(self.states.values()))),
            control_bounds=read_only(np.array(ranges)),
            periodic=self._periodic_mask(),
        )

    def _region(self, region: sp.Basic) -> sp.Basic:
        """A region of states binds the last state too, so its lists need a value for that."""
        with located("forbidden"):
            return self.filled(region, range(self.steps + (not region.has(*self.controls))))

    def _periodic_mask(self) -> Mask:
        return read_only(np.array([x in self.periodic for x in self.states]))

    def _place(self, initial: Any, target: Any, moved: Any = None) -> None:
        """Set the marginals, once the states are known."""
        first, last = placed(self, initial, "initial"), placed(self, target, "target")
        self._set(
            initial=first.marginal,
            target=last.marginal,
            matches=(first.match, last.match),
            moved=checked_moved(moved, (first.match, last.match)),
            _uncut=FrozenMapping({"initial": first.uncut, "target": last.uncut}),
        )
