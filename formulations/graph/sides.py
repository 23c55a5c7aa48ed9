"""The side constraints of a staged graph: rows of the form  <usage, flow> <= bound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, Indices

#: (tails, aims) of some moves of one stage -> what a unit on each adds to each row.
MoveUsage = Callable[[Indices, Indices], sparse.csc_array]


@dataclass(frozen=True, eq=False)
class Rows:
    """The side constraints of one kind.

    Attributes
    ----------
    index
        For each row, what it limits: (stage, arc of the problem), (step, cell), or (limit,).
    on_nodes
        For some layers, rows by nodes: what a unit of mass at each node adds.
    on_moves
        For some stages, what depends on more than the node.
    units
        What each row has been divided by, to bring it near 1.
    """

    name: Literal["capacity", "density", "limit"]
    index: Indices
    bounds: Floats
    on_nodes: dict[int, sparse.csc_array]
    on_moves: dict[int, MoveUsage]
    units: Floats


@dataclass(frozen=True, eq=False)
class Sides:
    """All kinds of rows, one after another. A vector of prices has an entry for each row."""

    kinds: Sequence[Rows] = ()

    def __len__(self) -> int:
        return len(self.bounds)

    @cached_property
    def bounds(self) -> Floats:
        return np.concatenate([np.empty(0), *(each.bounds for each in self.kinds)])

    def split(self, vector: Floats) -> list[tuple[Rows, Floats]]:
        """Each kind of rows with its part of the vector."""
        cuts = np.cumsum([len(each.bounds) for each in self.kinds], dtype=np.int64)
        return list(zip(self.kinds, np.split(vector, cuts), strict=False))

    def at_nodes(self, k: int, nodes: int) -> sparse.csc_array:
        """Rows by the nodes of layer k."""
        return self._stacked([each.on_nodes.get(k) for each in self.kinds], nodes)

    def at_moves(self, k: int, tails: Indices, aims: Indices) -> sparse.csc_array:
        """Rows by these moves of stage k, without what their nodes add."""
        parts = [e.on_moves[k](tails, aims) if k in e.on_moves else None for e in self.kinds]
        return self._stacked(parts, len(tails))

    def at_all_moves(self, k: int, tails: Indices, aims: Indices) -> sparse.csc_array:
        """`at_moves` for all moves of the stage, which is kept."""
        if k not in self._kept:
            self._kept[k] = self.at_moves(k, tails, aims)
        return self._kept[k]

    @cached_property
    def _kept(self) -> dict[int, sparse.csc_array]:
        return {}

    def _stacked(self, parts: list[sparse.csc_array | None], width: int) -> sparse.csc_array:
        blocks = [
            sparse.csc_array((len(rows.bounds), width)) if part is None else part
            for rows, part in zip(self.kinds, parts, strict=True)
        ]
        if len(blocks) < 2:
            return blocks[0] if blocks else sparse.csc_array((0, width))
        return sparse.csc_array(sparse.vstack(blocks, format="csc"))


def one_in_each(rows: Indices, height: int) -> sparse.csc_array:
    """The matrix with a 1 at this row of each column; a row of -1 leaves its column empty."""
    used = rows >= 0
    starts = np.append(0, np.cumsum(used))
    return sparse.csc_array((np.ones(starts[-1]), rows[used], starts), shape=(height, len(rows)))
