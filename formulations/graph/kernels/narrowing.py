"""Sweeps over all pairs in time N log N, for a cost that is a short sum of products.

A node with the factors a is looking for the least of own[j] + a . b[j] over the far nodes j. The
nodes are halved again and again. For all whose factors lie within w of a centre c, the far node j
is worse than j* if

    (own[j] + c . b[j]) - (own[j*] + c . b[j*])  >  w . |b[j] - b[j*]|,

and if they all have an arc to j*. So each half hands on only the far nodes that it cannot rule out.
A single node is left with the arcs that may, but for rounding, be among its best. The tape
evaluates those, and the result is that of evaluating all.

A list of far nodes is a table with a column for each: own, the factors, and then the rooms.
"""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.kernels.bilinear import Bilinear, Factors
from formulations.graph.kernels.halves import Halves
from formulations.graph.kernels.ranking import JITTER_PERIOD, Ranking, insert
from formulations.graph.kernels.tape import Tape, evaluate
from formulations.runtime.jit import kernel, subroutine
from formulations.runtime.threads import in_threads

_EPSILON = float(np.finfo(np.float64).eps)
_MAGNITUDE = 2**63 - 1
#: Threads share the parts of the deepest level that have this many nodes each, but at most of this.
_NODES_PER_SHARE, _DEEPEST_SHARES = 2_000, 3
#: A table is filled up to a multiple of this many columns, which suits the SIMD loops.
_LANES = 8


@dataclass(frozen=True, eq=False)
class Narrowing:
    """The pairs of a stage whose cost has these products."""

    tape: Tape
    products: Bilinear

    def ranked(self, known: Floats, count: int, forward: bool, jitter: Floats) -> Ranking:
        """As `Stage.ranked`. No value may be NaN or -inf."""
        tails, heads, noise = self.products
        near, far = (heads, tails) if forward else (tails, heads)
        ranking, known = Ranking.empty(len(near.own), count), np.array(known, dtype=np.float64)
        candidates = np.flatnonzero((known < np.inf) & far.allowed)
        if not len(candidates) or not near.allowed.any():
            return ranking
        halves = self._of_heads if forward else self._of_tails
        table = np.vstack([known + far.own, far.factors, far.rooms]).take(candidates, axis=1)
        top = min(max(0, (len(halves.nodes) // _NODES_PER_SHARE).bit_length() - 1), _DEEPEST_SHARES)
        width, margins = (len(halves.starts) - 1) >> top, (2 * noise + jitter.max(), 2 * noise)
        jitter = np.resize(jitter, JITTER_PERIOD + len(candidates) + _LANES)
        room = (halves.starts[1] + 1) * (len(candidates) + _LANES + count * width)

        def rank(shares: Indices) -> None:
            owns, others, turns = np.empty((3, room), np.int64)
            for share in shares.tolist():
                done, stop = share * width, (share + 1) * width
                while done < stop:
                    done, found = _narrow(
                        *halves, top, done, stop, table, candidates, len(far.factors), count,
                        margins, jitter, owns, others, turns,
                    )  # fmt: skip
                    ends = owns[:found], others[:found]
                    costs = evaluate(self.tape, *ends[:: -1 if forward else 1])
                    _enter(*ends, turns, costs, known, jitter, *ranking)

        in_threads(rank, 1 << top, min(numba.config.NUMBA_NUM_THREADS, 1 << top))
        return ranking

    @cached_property
    def _of_tails(self) -> Halves:
        return _halves(self.products.tails, self.products.heads)

    @cached_property
    def _of_heads(self) -> Halves:
        return _halves(self.products.heads, self.products.tails)


def _halves(near: Factors, far: Factors) -> Halves:
    numbers = np.vstack([near.factors, near.rooms]).T.copy()
    return Halves.of(numbers, np.ptp(far.factors, axis=1), np.flatnonzero(near.allowed))


@kernel()
def _enter(
    owns: Indices,
    fars: Indices,
    turns: Indices,
    arc_costs: Floats,
    known: Floats,
    jitter: Floats,
    totals: Floats,
    others: Indices,
    costs: Floats,
) -> None:
    """Put the arcs in the ranking. They mostly come in order, so few have to move."""
    for arc in range(len(owns)):
        node, far = owns[arc], fars[arc]
        total = arc_costs[arc] + known[far] + jitter[turns[arc]]
        if total < totals[node, -1]:
            insert(totals, others, costs, node, total, far, arc_costs[arc])


@kernel()
def _narrow(
    nodes: Indices,
    starts: Indices,
    numbers: Floats,
    lows: Floats,
    highs: Floats,
    top: int,
    start: int,
    stop: int,
    table: Floats,
    candidates: Indices,
    rank: int,
    count: int,
    margins: tuple[float, float],
    jitter: Floats,
    owns: Indices,
    others: Indices,
    turns: Indices,
) -> tuple[int, int]:
    """List the arcs worth evaluating for the leaves from `start` to `stop`, from the level `top`.

    `rank` is the number of factors. The first margin is for a box, and covers any jitter. The
    second is for a node, whose arcs get the jitter at their `turns`. Returns where it ended, which
    is early if the lists are full, and the number of arcs.
    """
    depth, most, found = 0, len(candidates) + _LANES, 0
    while (len(starts) - 1) >> (top + depth) > 1:
        depth += 1
    tables, lists = np.empty((depth + 1, len(table), most)), np.empty((depth + 1, most), np.int64)
    sizes, scores = np.empty(depth + 1, np.int64), np.empty(most)
    keys, kept = np.empty(most, np.int64), np.empty(most, np.int64)
    last, still, no_turn = tables[depth], np.zeros(most), np.int64(0)
    for leaf in range(start, stop):
        for level in range(depth + 1):
            if leaf == start or leaf % (1 << (depth - level)) == 0:
                given, names, size = table, candidates, len(candidates)
                if level:
                    given, names, size = tables[level - 1], lists[level - 1], sizes[level - 1]
                part = (len(starts) - 1 + leaf) >> (depth - level)
                size = _not_ruled_out(
                    given, size, rank, lows, highs, part, count, margins[0], still, no_turn,
                    scores, keys, kept,
                )  # fmt: skip
                sizes[level] = size + -size % _LANES
                for row in range(len(table)):
                    for place in range(size):
                        tables[level, row, place] = given[row, np.uint64(kept[place])]
                    for place in range(size, sizes[level]):
                        tables[level, row, place] = np.nan
                for place in range(size):
                    lists[level, place] = names[np.uint64(kept[place])]
        if found + (starts[leaf + 1] - starts[leaf]) * sizes[depth] > len(owns):
            return leaf, found
        for node in nodes[starts[leaf] : starts[leaf + 1]]:
            turn = node * 1597 % JITTER_PERIOD
            size = _not_ruled_out(
                last, sizes[depth], rank, numbers, numbers, node, count, margins[1], jitter, turn,
                scores, keys, kept,
            )  # fmt: skip
            for place in range(size):
                owns[found], others[found] = node, lists[depth, kept[place]]
                turns[found], found = turn + kept[place], found + 1
    return stop, found


@subroutine
def _not_ruled_out(
    table: Floats,
    size: int,
    rank: int,
    lows: Floats,
    highs: Floats,
    box: int,
    count: int,
    margin: float,
    jitter: Floats,
    turn: int,
    scores: Floats,
    keys: Indices,
    kept: Indices,
) -> int:
    """Put in `kept` the columns that the `count` best at a box's centre do not beat all over it."""
    centre = (lows[box, 0] + highs[box, 0]) / 2
    for place in range(size):
        scores[place] = table[0, place] + centre * table[1, place] + jitter[np.uint64(turn + place)]
    for axis in range(1, rank):
        centre = (lows[box, axis] + highs[box, axis]) / 2
        for place in range(size):
            scores[place] += centre * table[1 + axis, place]
    # Compilers vectorise a minimum of integers. A key is a score's leading bits, then its place.
    last_bits = 1
    while last_bits < size:
        last_bits = 2 * last_bits + 1
    for place in range(size):
        bits = np.float64(scores[place]).view(np.int64)
        key = (bits ^ (bits >> 63 & _MAGNITUDE)) & ~last_bits | place
        keys[place] = key if scores[place] < np.inf else _MAGNITUDE
    for axis in range(rank, lows.shape[1]):
        low, high = lows[box, axis], highs[box, axis]
        for place in range(size):
            room, key, score = table[1 + axis, place], keys[place], scores[place]
            keys[place] = key if low + room >= 1 else _MAGNITUDE
            scores[place] = score if high + room >= -1 else np.nan
    limit, previous, leader = -np.inf, -_MAGNITUDE, 0
    for slot in range(count):
        least = _MAGNITUDE
        for place in range(size):
            least = min(least, keys[place] if keys[place] > previous else _MAGNITUDE)
        if least == _MAGNITUDE:
            limit = np.inf
            break
        previous, best = least, least & last_bits
        kept[slot], reach, leader = best, scores[best], leader if slot else best
        for axis in range(rank):
            radius = (highs[box, axis] - lows[box, axis]) / 2
            reach += radius * abs(table[1 + axis, best] - table[1 + axis, leader])
        limit = max(limit, reach + margin + 16 * _EPSILON * abs(reach))
    for axis in range(rank):
        radius, led = (highs[box, axis] - lows[box, axis]) / 2, table[1 + axis, leader]
        if radius and limit < np.inf:
            for place in range(size):
                scores[place] -= radius * abs(table[1 + axis, place] - led)
    left = 0
    for place in range(size):
        left += scores[place] <= limit
    if left > count or limit == np.inf:
        left = 0
        for place in range(size):
            kept[np.uint64(left)] = place
            left += scores[place] <= limit
    return left
