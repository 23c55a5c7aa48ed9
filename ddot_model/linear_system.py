"""A problem given by its matrices. Its formulas are written out only if something asks for them."""

from collections.abc import Mapping
from functools import cached_property
from inspect import signature
from typing import Any

import numpy as np
import sympy as sp

from ddot_model import limits
from ddot_model.arguments import as_positive
from ddot_model.errors import ProblemError, Unavailable, UnknownArgument, unknown
from ddot_model.grid import Counts, Grid
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.problem import Problem
from ddot_model.structure.actuation import Actuation, full_actuation
from ddot_model.structure.linear_quadratic import LinearQuadratic
from ddot_model.structure.matrices import MATRICES, is_system, sampled, shaped, state_space
from ddot_model.structure.spelling import coefficient, quadratic_form, weighted_sum
from ddot_model.symbolic import algebra
from ddot_model.symbolic.numeric import vectorise
from ddot_model.system import System
from ddot_model.values import Floats, FrozenMapping, read_only, whole_number

#: The key under which a document holds the matrices.
KEY = "linear_quadratic"
_SETTINGS = (
    *("steps", "initial", "target", "time_step", "terminal_cost", "constraints", "entropy"),
    *("moved", "grid", "name"),
)
#: The dynamics are solved for the controls only up to this many states, and without a grid only
#: up to this many entries of A.
_MOST_SOLVED_STATES = 6
_FEW_ENTRIES = 16
#: A formulation that works on formulas is refused beyond this many coefficients.
_MOST_TERMS = 600


def linear_quadratic(
    A: Any,
    B: Any = None,
    Q: Any = None,
    R: Any = None,
    *,
    steps: int,
    initial: Any,
    target: Any = None,
    N: Any = None,
    drift: Any = None,
    Qf: Any = None,
    noise: Any = None,
    time_step: float | None = None,
    terminal_cost: Any = None,
    constraints: Any = (),
    entropy: float = 0.0,
    moved: float | None = None,
    grid: Grid | Counts | None = None,
    name: str = "",
) -> Problem:
    """The problem x[k + 1] = A x + B u + drift + noise w, at the cost x'Qx + u'Ru + 2 x'Nu.

    The states x1, x2, ... and the controls u1, u2, ... are unbounded. Each matrix may be sparse,
    and all but `Qf` may be a stack with one for each stage.

    Parameters
    ----------
    A
        A square matrix, or a state-space system (python-control, `scipy.signal`), which then
        gives B too.
    B
        One column for each control; a flat list is one column. The identity if left out.
    Q, R
        A number stands for that multiple of the identity. Left out, Q is 0 and R the identity.
    N, drift
        Zero if left out.
    Qf
        The last state costs x'Qf x.
    noise
        The matrix of w = (w1, w2, ...), which are independent standard normal variables. A number
        and a flat list are read as for B.
    time_step
        If given, the matrices are those of dx = (A x + B u + drift) dt + noise dW, and the cost is
        a rate. The control is held over a step, and all of it is integrated exactly.
    steps, initial, target, terminal_cost, constraints, entropy, moved, grid, name
        As for `Problem`. A `terminal_cost` is a formula, and is added to that of `Qf`.

    Examples
    --------
    >>> linear_quadratic([[1, 1], [0, 1]], [0, 1], steps=3, initial=[[0, 0]], target=[[1, 0]])
    Problem(linear-quadratic; 2 states, 1 control; 3 steps)
    """
    if isinstance(noise, Mapping):
        raise ProblemError(
            "noise: here it is the matrix that multiplies standard normal variables; for other "
            "laws, write a Problem"
        )
    if isinstance(terminal_cost, list | tuple) or getattr(terminal_cost, "shape", ()) != ():
        raise ProblemError("terminal_cost: it is a formula; give a matrix as Qf")
    if is_system(A):
        A, B = state_space(A, B, time_step)
    given = dict(zip(MATRICES, (A, B, Q, R, N, drift, Qf, noise), strict=True))
    settings = (steps, initial, target, time_step, terminal_cost, constraints, entropy, moved)
    return LinearProblem(given, dict(zip(_SETTINGS, (*settings, grid, name), strict=True)))


class LinearProblem(Problem):
    """What `linear_quadratic` returns (internal)."""

    #: The matrices as they were written, and those of one step.
    _written: Mapping[str, Floats]
    _given: Mapping[str, Floats]
    #: The part of the terminal cost that was written as a formula, and the same filled in.
    terminal_formula: sp.Expr | None
    _terminal: sp.Expr

    def __init__(self, given: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        written, time_step = shaped(given), as_positive(settings["time_step"], "time_step")
        steps = whole_number(settings["steps"], "steps", 1, limits.STEPS)
        for key, stack in written.items():
            if len(stack) not in (1, steps):
                raise ProblemError(
                    f"{key}: it has {len(stack)} stages, but steps is {steps}; give one {key} "
                    "for all stages, or one for each"
                )
        arrays = written if time_step is None else sampled(written, time_step)
        states, controls = (
            {f"{letter}{i + 1}": (-np.inf, np.inf) for i in range(count)}
            for letter, count in zip("xu", arrays["B"].shape[1:], strict=True)
        )
        count = arrays["noise"].shape[2] if "noise" in arrays else 0
        noise = {f"w{i + 1}": Gaussian(0, std=1) for i in range(count)}
        self._declare(states, controls, {}, (), steps, settings["grid"], settings["name"], noise)
        self._set(_written=FrozenMapping(written), _given=FrozenMapping(arrays), forbidden=())
        self._read_additions(
            settings["terminal_cost"], settings["constraints"], None, settings["entropy"]
        )
        formula, filled = (vars(self).pop(key, None) for key in ("terminal_cost", "terminal"))
        self._set(terminal_formula=formula, _terminal=filled or sp.S.Zero, time_step=time_step)
        self._place(settings["initial"], settings["target"], settings["moved"])

    def to_document(self) -> dict[str, Any]:
        """What a document holds in place of the variables and the formulas."""
        table = {key: (v[0] if len(v) == 1 else v).tolist() for key, v in self._written.items()}
        return {KEY: table} | ({} if self.time_step is None else {"time_step": self.time_step})

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed: those of `linear_quadratic`, or of `Problem`."""
        if not changes.get("parameters"):
            changes.pop("parameters", None)
        keys = [key for key in (*MATRICES, *_SETTINGS) if key in changes]
        own = {
            key: changes.pop(key)
            for key in keys
            if not (key == "noise" and isinstance(changes[key], Mapping))
        }
        if strangers := changes.keys() - signature(Problem).parameters.keys():
            known = [*MATRICES, *signature(Problem).parameters]
            raise UnknownArgument(unknown("argument", min(strangers), known))
        if changes:  # bounds or formulas: the result is an ordinary problem
            shaping = (*MATRICES, *(() if "ode" in changes else ("time_step",)))
            base = self.replace(**{key: own.pop(key) for key in shaping if key in own})
            assert isinstance(base, LinearProblem)
            if "terminal_cost" in own and "Qf" in base._given:
                raise ProblemError(
                    "terminal_cost: change it in a call of its own, since it is added to Qf"
                )
            return Problem.replace(base, **own, **changes)
        kept = {key: getattr(self, key) for key in _SETTINGS if key != "terminal_cost"}
        kept |= {**self._written, "terminal_cost": self.terminal_formula}
        for place, match in zip(("initial", "target"), self.matches, strict=True):
            kept[place] = match.around(kept[place])
        if is_system(own.get("A")):
            del kept["B"]
            kept["time_step"] = None if own["A"].dt else self.time_step
        return linear_quadratic(**kept | own)

    def __repr__(self) -> str:
        counts = {"state": len(self.states), "control": len(self.controls), "step": self.steps}
        states, controls, steps = (f"{n} {word}{'s' * (n != 1)}" for word, n in counts.items())
        return f"Problem(linear-quadratic; {states}, {controls}; {steps})"

    def __getstate__(self) -> dict[str, Any]:
        derived = ("matrices", "dynamics", "cost", "stepwise", "terminal_cost", "terminal")
        return {key: each for key, each in super().__getstate__().items() if key not in derived}

    @cached_property
    def matrices(self) -> LinearQuadratic:
        n, m = len(self.states), len(self.controls)
        stacks = {"q": np.zeros((1, n)), "r": np.zeros((1, m)), "constant": np.zeros(1)}
        return LinearQuadratic(
            **{
                key: np.broadcast_to(stack, (self.steps, *stack.shape[1:]))
                for key, stack in {**stacks, **self._given}.items()
                if key not in ("Qf", "noise")
            }
        )

    @property
    def noise_matrices(self) -> Floats:
        """For each stage, the matrix that the noise is multiplied by."""
        stack = self._given.get("noise", np.zeros((1, len(self.states), 0)))
        return np.broadcast_to(stack, (self.steps, *stack.shape[1:]))

    @property
    def terminal_parts(self) -> tuple[sp.Expr, Floats]:
        """The terminal cost, as a formula and the matrix of a quadratic form that is added."""
        n = len(self.states)
        return self._terminal, self._given["Qf"][0] if "Qf" in self._given else np.zeros((n, n))

    @property
    def has_terminal_cost(self) -> bool:
        return "Qf" in self._given or self.terminal_formula is not None

    @cached_property
    def terminal_cost(self) -> sp.Expr | None:  # type: ignore[override]
        if "Qf" not in self._given:
            return self.terminal_formula
        return quadratic_form(self._given["Qf"], list(self.states)) + (self.terminal_formula or 0)

    def final_cost(self, x: Floats) -> Floats:
        formula, weight = self.terminal_parts
        rest = 0.0 if formula == 0 else vectorise([formula], tuple(self.states))(x)[0]
        return np.asarray((x @ weight * x).sum(axis=-1) + rest, dtype=np.float64)

    @cached_property
    def dynamics(self) -> Mapping[sp.Symbol, sp.Expr]:  # type: ignore[override]
        A, B, drift = (self._given[key] for key in ("A", "B", "drift"))
        x, u, w = list(self.states), list(self.controls), list(self.noise)
        G = self._given.get("noise", self.noise_matrices)
        return FrozenMapping(
            {
                state: weighted_sum(A[:, i], x)
                + weighted_sum(B[:, i], u)
                + coefficient(drift[:, i])
                + weighted_sum(G[:, i], w)
                for i, state in enumerate(x)
            }
        )

    @cached_property
    def cost(self) -> sp.Expr:  # type: ignore[override]
        x, u = list(self.states), list(self.controls)
        terms = [
            weighted_sum(2 * self._given["N"][:, i], [a * b for b in u]) for i, a in enumerate(x)
        ]
        terms += [quadratic_form(self._given["Q"], x), quadratic_form(self._given["R"], u)]
        if "constant" in self._given:
            terms += [weighted_sum(self._given["q"], x), weighted_sum(self._given["r"], u)]
            terms.append(coefficient(self._given["constant"]))
        return sp.Add(*terms)

    @cached_property
    def system(self) -> System:
        return _LinearSystem(self, ())

    @cached_property
    def disturbed(self) -> System:
        return _LinearSystem(self, tuple(self.noise)) if self.noise else self.system

    @cached_property
    def actuation(self) -> Actuation | None:
        n, stages = len(self.states), max(map(len, self._given.values()))
        wanted = self.grid.bounds is not None or n * n * stages <= _FEW_ENTRIES
        return full_actuation(self.system) if wanted and n <= _MOST_SOLVED_STATES else None


class _LinearSystem(System):
    """A system that computes with its matrices, and has formulas on demand.

    The `noise`, if it is given any, follows the controls in `u`.
    """

    _problem: LinearProblem

    def __init__(self, problem: LinearProblem, noise: tuple[sp.Symbol, ...]) -> None:
        inputs = (*problem.controls, *noise)
        vars(self).update(
            _problem=problem,
            x=tuple(problem.states),
            u=inputs,
            k=algebra.symbol("k"),
            forbidden=sp.false,
            forbidden_states=sp.false,
            state_bounds=read_only(np.array(list(problem.states.values()))),
            control_bounds=read_only(np.tile([-np.inf, np.inf], (len(inputs), 1))),
            periodic=problem._periodic_mask(),
            has_edges=False,
            cost_has_pole=False,
            time_invariant=all((each == each[0]).all() for each in problem._given.values()),
        )

    @cached_property
    def f(self) -> tuple[sp.Expr, ...]:  # type: ignore[override]
        still = {w: sp.S.Zero for w in self._problem.noise if w not in self.u}
        return tuple(f.xreplace(still) for f in self._written_out().dynamics.values())

    @cached_property
    def L(self) -> sp.Expr:  # type: ignore[override]
        return self._written_out().cost

    def step(self, k: int, x: Floats, u: Floats) -> Floats:
        given = self._problem.matrices
        inputs = np.hstack([given.B[k], self._problem.noise_matrices[k]])[:, : len(self.u)]
        return x @ given.A[k].T + u @ inputs.T + given.drift[k]

    def cost(self, k: int, x: Floats, u: Floats) -> Floats:
        given, u = self._problem.matrices, u[..., : len(self._problem.controls)]
        by_state = ((x @ given.Q[k] + given.q[k]) * x).sum(axis=-1) + given.constant[k]
        return by_state + ((u @ given.R[k] + 2 * x @ given.N[k] + given.r[k]) * u).sum(axis=-1)

    def _written_out(self) -> LinearProblem:
        stacks = self._problem._given.values()
        terms = sum(np.count_nonzero(np.diff(each, axis=0, prepend=0)) for each in stacks)
        if terms > _MOST_TERMS:
            raise Unavailable(
                f"it needs formulas, and these matrices would make {terms:,} terms; only the "
                "Gaussian formulations and linear-quadratic work on the matrices themselves"
            )
        return self._problem
