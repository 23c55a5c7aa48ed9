"""Sweeps over all pairs of two layers that evaluate only a few of them.

Each layer is cut into blocks of neighbouring nodes. One survey of every pair finds, for each
block I of tails and J of heads, a row part and a column part with

    cost(i, j) >= row[J, i] + column[I, j]        for all i in I and j in J.

So for any values v, no arc from i into J totals less than row[J, i] + min over j in J of
(column[I, j] + v[j]), and a sweep skips J unless that beats what i has already. The bound is
measured, not assumed, so it holds for any cost. For a smooth one it is off only by the mixed
derivative times the widths of the two blocks, and a sweep visits two or three blocks on each axis.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numba
import numpy as np

from ddot_model.values import Floats, Indices, Mask
from formulations.graph.kernels.ranking import JITTER_PERIOD, Ranking, insert
from formulations.graph.kernels.tape import Tape, execute, registers_for
from formulations.runtime.jit import kernel, subroutine
from formulations.runtime.threads import in_threads

#: Blocks hold a multiple of this many nodes, which fills the SIMD loops.
_LANES = 32
_EPSILON = float(np.finfo(np.float64).eps)
_LARGEST = float(np.finfo(np.float64).max)
_MAGNITUDE = 2**63 - 1
#: With fewer nodes than this, starting a thread takes longer than it saves.
_NODES_PER_THREAD = 1000


@dataclass(frozen=True, eq=False)
class _Side:
    """The tails or the heads, block by block. The last block is filled up with its last node.

    `inputs` are the tape's, which go to the registers from `register` on. `parts` has this
    side's part of the bound, a row for each block of the other side.
    """

    size: int
    nodes: Indices
    inputs: Floats
    register: int
    parts: Floats


@dataclass(frozen=True, eq=False)
class Tiles:
    """The surveyed pairs of a stage. `undefined` marks the tails of arcs whose cost is NaN."""

    tape: Tape
    tails: _Side
    heads: _Side
    undefined: Mask

    @classmethod
    def survey(cls, tape: Tape, before: Floats, after: Floats, most_blocks: int) -> "Tiles":
        rows, columns = _blocks(before, most_blocks), _blocks(after, most_blocks)
        tails, heads = (
            _Side(size, own, inputs.take(own.ravel(), 1), first, np.empty((len(other), own.size)))
            for size, own, other, inputs, first in (
                (len(before), rows, columns, tape.of_tails, 0),
                (len(after), columns, rows, tape.of_heads, len(tape.of_tails)),
            )
        )
        undefined = np.zeros(len(before), dtype=bool)
        _in_threads(
            lambda blocks: _survey(
                tape.code, registers_for(tape, columns.shape[1]), blocks, rows, tails.inputs,
                heads.inputs, tails.parts, heads.parts, undefined,
            ),
            tails,
        )  # fmt: skip
        return cls(tape, tails, heads, undefined)

    def ranked(self, known: Floats, count: int, forward: bool, jitter: Floats) -> Ranking:
        """As `Stage.ranked`. No value may be NaN or -inf."""
        own, other = (self.heads, self.tails) if forward else (self.tails, self.heads)
        ranking, values = Ranking.empty(own.size, count), _padded(known, other)
        jitter = np.resize(jitter, JITTER_PERIOD + other.nodes.shape[1])
        _in_threads(
            lambda blocks: _rank(
                self.tape.code, registers_for(self.tape, other.nodes.shape[1]), blocks, own.size,
                own.nodes, own.inputs, own.register, own.parts,
                other.nodes, other.inputs, other.register, other.parts, values, jitter, *ranking,
            ),
            own,
        )  # fmt: skip
        return ranking

    def pairs_below(
        self, before: Floats, after: Floats, threshold: Callable[[], float]
    ) -> Iterator[tuple[Indices, Indices]]:
        """Batches of all pairs for which before + cost + after may be below the threshold."""
        starts = _padded(before, self.tails).reshape(self.tails.nodes.shape)
        ends, real = _padded(after, self.heads), np.arange(self.heads.nodes.size) < self.heads.size
        real, least = real.reshape(self.heads.nodes.shape), np.empty(len(self.heads.nodes))
        for block, rows in enumerate(np.split(self.tails.parts, len(starts), axis=1)):
            _least_in_blocks(self.heads.parts[block], ends, least)
            terms = np.broadcast_arrays(starts[block], rows, least[:, None])
            lowered = sum(np.minimum(x * (1 - 4 * _EPSILON), x * (1 + 4 * _EPSILON)) for x in terms)
            columns, slots = np.nonzero(np.asarray(lowered) < threshold())
            pair, lane = np.nonzero(real[columns])
            yield self.tails.nodes[block, slots[pair]], self.heads.nodes[columns[pair], lane]


def _blocks(points: Floats, most: int) -> Indices:
    """The nodes, a block in each row, by halving along the axis with the most distinct values."""
    width = _LANES * math.ceil(max(len(points) / most, math.sqrt(len(points))) / _LANES)
    ranks = np.array([np.unique(axis, return_inverse=True)[1] for axis in points.T])
    order, pending = np.arange(len(points)), [(0, len(points))]
    while pending:
        first, stop = pending.pop()
        if stop - first > width:
            mine = ranks[:, order[first:stop]]
            along = mine[np.ptp(mine, axis=1).argmax()]
            order[first:stop] = order[first:stop][np.argsort(along, kind="stable")]
            middle = first + width * (math.ceil((stop - first) / width) // 2)
            pending += [(first, middle), (middle, stop)]
    return np.pad(order, (0, -len(order) % width), mode="edge").reshape(-1, width)


def _padded(values: Floats, side: _Side) -> Floats:
    padded = np.asarray(values, dtype=np.float64)[side.nodes.ravel()]
    padded[side.size :] = np.inf
    return padded


def _in_threads(work: Callable[[Indices], None], side: _Side) -> None:
    """Threads take the blocks in shares. They end with the call, so the process can fork after."""
    threads = max(1, min(numba.config.NUMBA_NUM_THREADS, side.size // _NODES_PER_THREAD))
    in_threads(work, len(side.nodes), threads)


@subroutine
def _least(table: Floats, row: int) -> float:
    """The least entry of a row without NaN.

    Compilers vectorise a minimum of integers but not of floats, so this compares the floats' bits,
    with those of negative numbers flipped to put them in order.
    """
    least = np.int64(_MAGNITUDE)
    for lane in range(table.shape[1]):
        bits = np.float64(table[row, lane]).view(np.int64)
        least = min(least, bits ^ (bits >> 63 & _MAGNITUDE))
    return np.int64(least ^ (least >> 63 & _MAGNITUDE)).view(np.float64)


@kernel()
def _least_in_blocks(parts: Floats, values: Floats, least: Floats) -> None:
    """For each block a number that is, in exact arithmetic, at most its least part + value."""
    sums = (parts + values).reshape(len(least), -1)
    for block in range(len(least)):
        rounded = _least(sums, block)
        least[block] = min(rounded * (1 - 2 * _EPSILON), rounded * (1 + 2 * _EPSILON))


@kernel()
def _survey(
    code: Indices,
    registers: Floats,
    blocks: Indices,
    tails: Indices,
    of_tails: Floats,
    of_heads: Floats,
    rows: Floats,
    columns: Floats,
    undefined: Mask,
) -> None:
    """The row part is each row's least cost in a tile; the column part, the least of the rest."""
    height, width, result = tails.shape[1], registers.shape[1], np.int64(code[-1, 1])
    rest = np.empty(width)
    for block in blocks:
        for other in range(len(rows)):
            for index in range(len(of_heads)):
                for lane in range(width):
                    registers[len(of_tails) + index, lane] = of_heads[index, other * width + lane]
            rest[:] = np.inf
            for slot in range(height):
                for index in range(len(of_tails)):
                    value = of_tails[index, block * height + slot]
                    for lane in range(width):
                        registers[index, lane] = value
                execute(code, registers, width)
                bad = 0
                for lane in range(width):
                    bad += registers[result, lane] != registers[result, lane]
                if bad:
                    undefined[tails[block, slot]] = True
                    continue
                least = rows[other, block * height + slot] = _least(registers, result)
                if least < np.inf:
                    for lane in range(width):
                        # Halved, the difference of two finite costs cannot overflow.
                        half, before = 0.5 * registers[result, lane] - 0.5 * least, rest[lane]
                        rest[lane] = half if half < before else before
            for lane in range(width):
                part = min(rest[lane] * (2 - 4 * _EPSILON), _LARGEST)
                columns[block, other * width + lane] = part if rest[lane] < np.inf else np.inf


@kernel()
def _rank(
    code: Indices,
    registers: Floats,
    blocks: Indices,
    size: int,
    nodes: Indices,
    inputs: Floats,
    register: int,
    parts: Floats,
    far_nodes: Indices,
    far_inputs: Floats,
    far_register: int,
    far_parts: Floats,
    values: Floats,
    jitter: Floats,
    totals: Floats,
    others: Indices,
    costs: Floats,
) -> None:
    """Rank the arcs of the nodes in these blocks, trying the far blocks of least bound first."""
    height, width, result = nodes.shape[1], far_nodes.shape[1], code[-1, 1]
    least, sums = np.empty(len(far_nodes)), np.empty((1, width))
    bounds = np.empty((height, len(far_nodes)))
    for block in blocks:
        _least_in_blocks(far_parts[block], values, least)
        for far in range(len(far_nodes)):
            for slot in range(height):
                part = parts[far, np.uint64(block * height + slot)]
                bounds[slot, far] = part + least[far] if part < np.inf else np.inf
        for slot in range(min(height, size - block * height)):
            node = nodes[block, slot]
            for index in range(len(inputs)):
                value = inputs[index, block * height + slot]
                for lane in range(width):
                    registers[register + index, lane] = value
            worst = np.inf
            while True:
                bound = _least(bounds, slot)
                if bound >= worst:
                    break
                far = _place(bounds, slot, bound)
                bounds[slot, far], first = np.inf, np.uint64(far * width)
                for index in range(len(far_inputs)):
                    for lane in range(np.uint64(width)):
                        registers[far_register + index, lane] = far_inputs[index, first + lane]
                execute(code, registers, width)
                turn = np.uint64((node * 1597 + far * width) % JITTER_PERIOD)
                for lane in range(np.uint64(width)):
                    total = registers[result, lane] + values[first + lane]
                    sums[0, lane] = total + jitter[turn + lane]
                for _ in range(totals.shape[1]):
                    total = _least(sums, 0)
                    if total >= worst:
                        break
                    best = _place(sums, 0, total)
                    cost, sums[0, best] = registers[result, best], np.inf
                    insert(totals, others, costs, node, total, far_nodes[far, best], cost)
                    worst = totals[node, -1]


@subroutine
def _place(table: Floats, row: int, value: float) -> int:
    """Where the value first stands in the row, by a loop without an exit that can be vectorised."""
    place = table.shape[1]
    for lane in range(table.shape[1]):
        place = min(place, lane if table[row, lane] == value else table.shape[1])
    return place
