"""Straight-line programs on vectors of floats, and the kernel that runs them.

A problem's formulas are compiled to such a tape and not to machine code of their own. Each
instruction is a SIMD loop over some dozens of arcs, which is nearly as fast, and no problem,
grid or parameter value ever waits for a compiler.

The kernels of tiles.py have `execute` built in, and Numba's cache watches only a kernel's own file:
after a change here, touch that one.
"""

import math
from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.runtime.jit import kernel


class Op(IntEnum):
    """The operations, named as in NumPy. Truth values are 0 and 1.

    `arc_cost(exists, cost)` is inf if the arc does not exist, and else NaN unless cost is finite.
    """

    add = auto()
    subtract = auto()
    multiply = auto()
    arc_cost = auto()
    where = auto()
    isfinite = auto()
    divide = auto()
    sqrt = auto()
    absolute = auto()
    minimum = auto()
    maximum = auto()
    less = auto()
    less_equal = auto()
    equal = auto()
    floor = auto()
    power = auto()
    remainder = auto()
    arctan2 = auto()
    rint = auto()
    sign = auto()
    exp = auto()
    log = auto()
    sin = auto()
    cos = auto()
    tan = auto()
    arcsin = auto()
    arccos = auto()
    arctan = auto()
    sinh = auto()
    cosh = auto()
    tanh = auto()
    arcsinh = auto()
    arccosh = auto()
    arctanh = auto()
    erf = auto()
    erfc = auto()
    gamma = auto()


def _arc_cost(exists: Floats, cost: Floats) -> Floats:
    return np.where(exists, np.where(np.isfinite(cost), cost, np.nan), np.inf)


#: Each operation up to `floor` in NumPy, and the number of its operands.
_PLAIN: dict[int, tuple[Callable[..., Any], int]] = {
    Op.arc_cost: (_arc_cost, 2),
    Op.where: (np.where, 3),
    # Which of 0 and -0 NumPy takes for the lesser depends on the processor.
    Op.minimum: (lambda x, y: np.where((x < y) | np.isnan(x), x, y), 2),
    Op.maximum: (lambda x, y: np.where((x > y) | np.isnan(x), x, y), 2),
}
_PLAIN |= {
    op: (getattr(np, op.name), getattr(np, op.name).nin)
    for op in Op
    if op <= Op.floor and op not in _PLAIN
}
#: NumPy takes about a tenth of a second for so many pairs, and for each call as long as for these.
_plain_pairs_left, _PAIRS_FOR_A_CALL = 3_000_000, 2_000


class Tape(NamedTuple):
    """A function of a tail and a head.

    The registers hold first the rows of `of_tails`, then those of `of_heads`, then `constants`.
    Each row of `code` is an operation, the register that it writes, and three that it may read.
    The last row writes the result.
    """

    code: Indices
    constants: Floats
    of_tails: Floats
    of_heads: Floats

    @property
    def work(self) -> int:
        """Its time for one pair, in additions. What follows `floor` in `Op` is not vectorised."""
        slow = int((self.code[:, 0] > Op.floor).sum())
        return len(self.code) + len(self.of_tails) + len(self.of_heads) + 60 * slow


def registers_for(tape: Tape, lanes: int) -> Floats:
    """Room to run the tape on this many pairs at once, with the constants in place."""
    size = (int(tape.code[:, 1].max()) + 1) * lanes
    room = np.zeros(size + 8)
    start = -room.ctypes.data % 64 // 8  # no vector should straddle two cache lines
    registers, first = room[start : start + size].reshape(-1, lanes), len(tape.of_tails)
    registers[first + len(tape.of_heads) :][: len(tape.constants)] = tape.constants[:, None]
    return registers


def evaluate(tape: Tape, tails: Indices, heads: Indices) -> Floats:
    """The tape's result for each pair.

    The kernel takes seconds to compile, so NumPy does the first pairs of a process if it can.
    """
    global _plain_pairs_left
    _plain_pairs_left -= len(tails) + _PAIRS_FOR_A_CALL
    if _plain_pairs_left > 0 and tape.code[:, 0].max() <= Op.floor:
        return evaluate_plainly(tape, tails, heads)
    return evaluate_in_lanes(tape, tails, heads)


def evaluate_plainly(tape: Tape, tails: Indices, heads: Indices) -> Floats:
    """The same by NumPy, for the operations up to `floor`. Those are the same to the last bit."""
    inputs = [*tape.of_tails[:, tails], *tape.of_heads[:, heads], *tape.constants]
    registers = dict(enumerate(inputs))
    with np.errstate(all="ignore"):
        for op, to, *read in tape.code.tolist():
            function, operands = _PLAIN[op]
            result = function(*(registers[each] for each in read[:operands]))
            registers[to] = np.asarray(result, dtype=np.float64)
    return np.full(len(tails), registers[tape.code[-1, 1]])


def evaluate_in_lanes(tape: Tape, tails: Indices, heads: Indices) -> Floats:
    """The same by the kernel."""
    results, registers = np.empty(len(tails)), registers_for(tape, 256)
    _evaluate(tape.code, registers, tape.of_tails, tape.of_heads, tails, heads, results)
    return results


@kernel()
def _evaluate(
    code: Indices,
    registers: Floats,
    of_tails: Floats,
    of_heads: Floats,
    tails: Indices,
    heads: Indices,
    results: Floats,
) -> None:
    for first in range(0, len(tails), registers.shape[1]):
        lanes = min(registers.shape[1], len(tails) - first)
        for inputs, nodes, register in ((of_tails, tails, 0), (of_heads, heads, len(of_tails))):
            some = nodes[first : first + lanes]
            for row in range(len(inputs)):
                given, loaded = inputs[row], registers[register + row]
                for lane in range(lanes):
                    loaded[lane] = given[np.uint64(some[lane])]
        execute(code, registers, lanes)
        last, found = registers[code[-1, 1]], results[first : first + lanes]
        for lane in range(lanes):
            found[lane] = last[lane]


@kernel(error_model="numpy")
def execute(code: Indices, r: Floats, lanes: int) -> None:
    """Run the code on the first `lanes` columns of the registers `r`."""
    for row in range(len(code)):
        op, to, a, b, c = code[row, 0], code[row, 1], code[row, 2], code[row, 3], code[row, 4]
        if op == Op.add.value:
            for i in range(lanes):
                r[to, i] = r[a, i] + r[b, i]
        elif op == Op.subtract.value:
            for i in range(lanes):
                r[to, i] = r[a, i] - r[b, i]
        elif op == Op.multiply.value:
            for i in range(lanes):
                r[to, i] = r[a, i] * r[b, i]
        elif op == Op.arc_cost.value:
            for i in range(lanes):
                cost = r[b, i] if abs(r[b, i]) < np.inf else np.nan
                r[to, i] = cost if r[a, i] != 0 else np.inf
        elif op == Op.where.value:
            for i in range(lanes):
                yes, no = r[b, i], r[c, i]
                r[to, i] = yes if r[a, i] != 0 else no
        elif op == Op.isfinite.value:
            for i in range(lanes):
                r[to, i] = 1.0 if abs(r[a, i]) < np.inf else 0.0
        elif op == Op.divide.value:
            for i in range(lanes):
                r[to, i] = r[a, i] / r[b, i]
        elif op == Op.sqrt.value:
            for i in range(lanes):
                r[to, i] = np.sqrt(r[a, i])
        elif op == Op.absolute.value:
            for i in range(lanes):
                r[to, i] = abs(r[a, i])
        elif op == Op.minimum.value:
            for i in range(lanes):
                x, y = r[a, i], r[b, i]
                r[to, i] = x if (x < y) | (x != x) else y
        elif op == Op.maximum.value:
            for i in range(lanes):
                x, y = r[a, i], r[b, i]
                r[to, i] = x if (x > y) | (x != x) else y
        elif op == Op.less.value:
            for i in range(lanes):
                r[to, i] = 1.0 if r[a, i] < r[b, i] else 0.0
        elif op == Op.less_equal.value:
            for i in range(lanes):
                r[to, i] = 1.0 if r[a, i] <= r[b, i] else 0.0
        elif op == Op.equal.value:
            for i in range(lanes):
                r[to, i] = 1.0 if r[a, i] == r[b, i] else 0.0
        elif op == Op.floor.value:
            for i in range(lanes):
                r[to, i] = np.floor(r[a, i])
        else:
            for i in range(lanes):
                r[to, i] = _scalar(op, r[a, i], r[b, i])


@kernel(error_model="numpy")
def _scalar(op: int, x: float, y: float) -> float:
    match op:
        case Op.power.value:
            return np.power(x, y)
        case Op.remainder.value:
            return np.remainder(x, y)
        case Op.arctan2.value:
            return np.arctan2(x, y)
        case Op.rint.value:
            return np.rint(x)
        case Op.sign.value:
            return np.sign(x)
        case Op.exp.value:
            return np.exp(x)
        case Op.log.value:
            return np.log(x)
        case Op.sin.value:
            return np.sin(x)
        case Op.cos.value:
            return np.cos(x)
        case Op.tan.value:
            return np.tan(x)
        case Op.arcsin.value:
            return np.arcsin(x)
        case Op.arccos.value:
            return np.arccos(x)
        case Op.arctan.value:
            return np.arctan(x)
        case Op.sinh.value:
            return np.sinh(x)
        case Op.cosh.value:
            return np.cosh(x)
        case Op.tanh.value:
            return np.tanh(x)
        case Op.arcsinh.value:
            return np.arcsinh(x)
        case Op.arccosh.value:
            return np.arccosh(x)
        case Op.arctanh.value:
            return np.arctanh(x)
        case Op.erf.value:
            return math.erf(x)
        case Op.erfc.value:
            return math.erfc(x)
    return math.gamma(x)
