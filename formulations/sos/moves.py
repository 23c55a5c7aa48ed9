"""The moves of a stage as polynomials, in coordinates that keep the degrees low.

v(f(x, u)) has the degree of v times that of f. So wherever a control enters a next state y
linearly, it is traded for y itself (or for y less its linear part, if that has a smaller range).
The nonlinearity moves into the cost, where it is not raised to the degree of v, and the state
bounds give a box to a control that had none.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy as sp

from ddot_model.errors import Unavailable
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.within import sample_within
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import degree, has_degree
from ddot_model.symbolic.ranges import Range, value_range
from ddot_model.system import System
from ddot_model.values import Floats, FrozenMapping
from formulations.landscape.scales import likely_ends
from formulations.landscape.smoothness import is_stage_data
from formulations.sos.cases import Case, stage_cases, variable_ranges
from formulations.sos.effort import Exhausted, can_expand
from formulations.sos.frame import Frame, fresh_symbol
from formulations.sos.implied import implied_range
from formulations.sos.lifting import lifted
from formulations.sos.noise import NOT_SMOOTH, Noise
from formulations.sos.series import Series
from formulations.sos.smooth import enclosure

#: A linear-quadratic problem whose bounds are this many times wider than its marginals is scaled
#: as if it had none. That holds the degree to 2, which loses nothing between Gaussians.
_ROOMY, _ROOMY_FOR_GAUSSIANS = 300.0, 10.0


@dataclass(frozen=True, eq=False)
class Move:
    """One smooth case of a stage, enclosed on `frame`: the states, then one variable per control.

    Attributes
    ----------
    successor
        The next state, scaled as the states are. The variables of any `noise` follow the frame's.
    quantities
        For each side constraint that counts this stage, by its place, what it counts.
    constraints
        Each is non-negative on every allowed move. The frame's own box is not among them.
    arguments
        For each further variable of the frame, its scaled value in the others: see `lifting`.
    controls
        The controls in the frame's variables.
    least_cost
        A lower bound on the cost that needs no solver.
    complete
        Whether the constraints keep out of every forbidden region.
    """

    frame: Frame
    cost: Series
    successor: tuple[Series, ...]
    constraints: tuple[Series, ...]
    arguments: dict[int, Series]
    controls: tuple[sp.Expr, ...]
    least_cost: float
    complete: bool
    quantities: Mapping[int, Series]
    noise: Noise | None

    def mean(self, series: Series) -> Series:
        """The mean over the noise of a function of the successor."""
        return series if self.noise is None else self.noise.mean(series)


def state_frame(problem: Problem) -> Frame:
    """The states, scaled by their bounds or else by where the marginals lie."""
    system = problem.system
    extents = np.array([each.extent() for each in problem.marginals])
    if problem.target is None:
        ends = likely_ends(
            problem, sample_within(problem.initial, system, np.random.default_rng(0), 64)
        )
        extents = np.array(
            [extents[0], ends.mean(axis=0)[:, None] + np.outer(ends.std(axis=0), [-3, 3])]
        )
    middles, spreads = extents.mean(axis=2), np.diff(extents)[..., 0] / 6
    low, high = (middles - spreads).min(axis=0), (middles + spreads).max(axis=0)
    width = np.where(high > low, high - low, (high - low).max() or 2.0)
    usual = (low + high)[:, None] / 2 + width[:, None] * [-0.5, 0.5]
    box, variables = system.state_bounds, (*system.x, *system.u)
    quadratic = has_degree(system.f, variables, 1) and has_degree([system.L], variables, 2)
    gaussian = all(isinstance(each, Gaussian) for each in problem.marginals)
    room = _ROOMY_FOR_GAUSSIANS if gaussian else _ROOMY
    roomy = (np.diff(box)[:, 0] > room * width).all() and not system.periodic.any()
    free = np.isinf(system.control_bounds).all() and system.forbidden == sp.false
    # Past their first two moments, the ends and the constraints may need the higher degrees.
    plain = has_degree([problem.terminal], system.x, 2) and not problem.limits
    if quadratic and roomy and free and plain and all(m.kind != "at-most" for m in problem.matches):
        box = np.full_like(box, np.inf) * [-1, 1]  # the bounds stay, as constraints
    return Frame.of(system.x, box, usual)


def stage_moves(
    system: System,
    states: Frame,
    k: int,
    quantities: Mapping[int, sp.Basic] = FrozenMapping(),
    noise: Noise | None = None,
) -> tuple[Move, ...]:
    """The moves of stage k. Raises `Unavailable` if no polynomial encloses them.

    The variables of any `noise` are the last controls of `system`.
    """
    cases, complete = stage_cases(system, k, list(quantities.values()))
    moves = []
    for case in cases:
        if noise and any(each.has(*noise.usual) for each in case.conditions):
            raise Unavailable(NOT_SMOOTH)
        move = partial(_move, system, states, case, complete, list(quantities), noise)
        try:
            moves.append(move(trade=True))
        except Exhausted:
            raise
        except Unavailable:
            # A traded control leaves its bounds in the corners of the box, and the cost may not
            # be smooth out there.
            moves.append(move(trade=False))
    if not all(is_stage_data(each, system.k) for each in system.L.atoms(sp.sign, sp.Heaviside)):
        return tuple(moves)  # only the cases know that rounding may put a move on the jump
    least = value_range(system.L, variable_ranges(system) | {system.k: (k, k)})[0]
    return tuple(replace(move, least_cost=max(move.least_cost, least)) for move in moves)


def _move(
    system: System,
    states: Frame,
    whole: Case,
    complete: bool,
    counted: list[int],
    noise: Noise | None,
    trade: bool,
) -> Move:
    least_cost, case = value_range(whole.L, variable_ranges(system))[0], whole
    if noise:  # the coordinates are those of the move under one outcome
        count, case = len(system.u) - len(noise.laws), whole.substituted(noise.usual)
        system = system.replace(u=system.u[:count], control_bounds=system.control_bounds[:count])
    box = variable_ranges(system) | states.ranges
    plain = [u for u in system.u if trade and all(f.diff(u).is_number for f in case.f)]
    box |= {u: implied_range(u, case, system, box) for u in system.u if u not in plain}
    frame, case, controls = _coordinates(system, states, case, box, trade)
    frame, formula, arguments = (frame, case.L, ()) if noise else lifted(frame, case.L)
    enclose, landings = enclosure(frame), [case.f]
    if noise:
        traded, with_noise = (
            dict(zip(system.u, controls, strict=True)),
            enclosure(frame.joined(noise.frame)),
        )
        shifts = [f - f.xreplace(noise.usual) for f in whole.f]
        shifts = [sp.expand_mul(each) if can_expand(each) else each for each in shifts]
        noisy = [f + shift.xreplace(traded) for f, shift in zip(case.f, shifts, strict=True)]
        cost, successor = (
            noise.mean(with_noise(whole.L.xreplace(traded))),
            [*map(with_noise, noisy)],
        )
        landings = [tuple(f.xreplace(outcome) for f in noisy) for outcome in noise.extremes]
    else:
        cost, successor = enclose(formula), [enclose(f) for f in case.f]

    constraints = []
    formulas = (*system.x, *(f for landing in landings for f in landing), *controls)
    limits = np.vstack([*[system.state_bounds] * (1 + len(landings)), system.control_bounds])
    for formula, (low, high) in dict.fromkeys(zip(formulas, map(tuple, limits), strict=True)):
        least, most = value_range(formula, frame.ranges)
        sides = [enclose(formula) - low] if least < low else []
        sides += [enclose(-formula) + high] if most > high else []
        linear = len(sides) == 2 and sides[0].degree == 1
        constraints += [sides[0] * sides[1]] if linear else sides
    for condition in dict.fromkeys(case.conditions):
        try:
            constraints.append(enclose(condition))
        except Unavailable:  # leaving a condition out only lowers the bound
            complete = False
    return Move(
        frame=frame,
        cost=cost,
        successor=tuple(
            (y - centre) / scale
            for y, centre, scale in zip(successor, states.centre, states.scale, strict=True)
        ),
        constraints=tuple(g / g.variation for g in constraints if g.variation > 0),
        arguments={
            axis: (enclose(argument) - frame.centre[axis]) / frame.scale[axis]
            for axis, argument in enumerate(arguments, len(frame.symbols) - len(arguments))
        },
        controls=controls,
        least_cost=least_cost,
        complete=complete,
        quantities=dict(zip(counted, map(enclose, case.quantities), strict=True)),
        noise=noise,
    )


def _coordinates(
    system: System, states: Frame, case: Case, box: dict[sp.Symbol, Range], trade: bool
) -> tuple[Frame, Case, tuple[sp.Expr, ...]]:
    """The frame of a case, with the case and the controls written in its variables."""
    free = [u for u in system.u if box[u][0] < box[u][1]]
    controls = tuple(u if u in free else sp.Rational(box[u][0]) for u in system.u)
    usual: dict[sp.Symbol, Floats] = dict(zip(system.x, states.usual, strict=True))
    rows = list(range(len(system.x))) if trade else []
    while all(map(can_expand, case.f)) and (pivot := _pivot(case, rows, free, box, states)):
        row, u = pivot
        f, name = case.f[row], system.x[row].name
        terms = sp.Add.make_args(sp.expand_mul(f))
        linear = sp.Add(
            *(t for t in terms if t.free_symbols <= set(system.x) and has_degree([t], system.x, 1))
        )
        rest = value_range(sp.expand_mul(f) - linear, box)
        if states.bounded[row] and not rest[1] - rest[0] < 2 * states.scale[row]:
            linear, name, rest = sp.S.Zero, f"{name}_next", box[system.x[row]]
        else:
            name = f"{name}_push"
        w = fresh_symbol(name, box)
        at_centre = {x: (c, c) for x, c in zip(system.x, states.centre, strict=True)}
        box[w], usual[w] = rest, states.usual[row] - value_range(linear, at_centre)[0]
        solved = {u: sp.expand_mul(linear + w - f.xreplace({u: sp.S.Zero})) / f.diff(u)}
        case = case.substituted(solved)
        moved = [sp.expand_mul(y) if can_expand(y) else y for y in case.f]
        moved[row] = linear + w
        case = replace(case, f=tuple(moved))
        controls = tuple(each.xreplace(solved) for each in controls)
        rows.remove(row)
        free.remove(u)
    for u in free:
        bounded = all(map(math.isfinite, box[u]))
        usual[u] = np.array(box[u]) if bounded else _usual_control(u, case, states)
    frame = Frame.of(
        tuple(usual), np.array([box[each] for each in usual]), np.array(list(usual.values()))
    )
    return frame, case, controls


def _pivot(
    case: Case, rows: list[int], free: list[sp.Symbol], box: dict[sp.Symbol, Range], states: Frame
) -> tuple[int, sp.Symbol] | None:
    """A next state and a control with a steady gain in it. Nonlinear states come first."""
    found = []
    for row in rows:
        f = case.f[row]
        for u in free:
            if degree(f, [u]) != 1:
                continue
            low, high = value_range(f.diff(u), box)
            # Dividing by a gain that varies widely would need a polynomial of high degree.
            steady = low * high > 0 and 0.25 <= low / high <= 4
            if steady and not f.diff(u).has(*free):
                strength = abs(low) / states.scale[row]
                found.append(((not has_degree([f], list(box), 1), strength), (row, u)))
    return max(found, key=lambda each: each[0])[1] if found else None


def _usual_control(u: sp.Symbol, case: Case, states: Frame) -> Floats:
    """The range over which a control moves the states by their own scale."""
    middle = dict.fromkeys(sp.Tuple(*case.f).free_symbols, (0.0, 0.0))
    near = middle | dict(zip(states.symbols, map(tuple, states.usual), strict=True))
    gain = (np.abs([value_range(f.diff(u), near) for f in case.f]).T / states.scale).max()
    return np.array([-1.0, 1.0]) / (gain if 0 < gain < math.inf else 1.0)
