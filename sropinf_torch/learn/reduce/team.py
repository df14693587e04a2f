"""The processes that share a fit, and their passes over the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...cores import side_by_side
from ...space.snapshots import Snapshots, read_rows
from ...tensors import block_rows

Progress = Callable[[float | None, str], None]  # the fraction done, if that is known, and what is being done
Merge = Callable[[list[Tensor], list[Tensor]], list[Tensor]]


class Team:
    """The processes that share a fit, each taking a part of the passes and of the rollouts. This one works alone."""

    index, size = 0, 1

    def gather(self, value: Any) -> list[Any]:
        """Return every process's value, in order, to every process."""
        return [value]

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return side_by_side(function, items)

    def reduce(self, work: Callable[[], list[Tensor]], merge: Merge) -> list[Tensor]:
        """Give every process the results of all, merged in order. Empty results are passed over."""
        return work()


def silent(fraction: float | None, text: str) -> None:
    """The progress of a fit that nobody watches."""


@dataclass(frozen=True)
class Reader:
    """Passes over the rows of the data, in which each process reads one stretch of them."""

    data: Snapshots
    team: Team = field(default_factory=Team)
    progress: Progress = silent

    @property
    def share(self) -> slice:
        rows, team = sum(self.data.counts), self.team
        return slice(rows * team.index // team.size, rows * (team.index + 1) // team.size)

    def scan(self, text: str, function: Callable[[Tensor, slice], Tensor], rates: bool = False) -> Tensor:
        """(row, ...): function(fields, rows) for each block in turn, gathered from all processes."""
        first, last = self.share.start, self.share.stop
        size = block_rows(math.prod(self.data.store.shape), self.data.grid.device)

        def work() -> list[Tensor]:
            found: list[Tensor] = []
            for start in range(first, last, size):
                self.progress((start - first) / (last - first), text)
                stop = min(start + size, last)
                block = function(read_rows(self.data, np.arange(start, stop), rates), slice(start, stop))
                # One table, since small results that are kept among large temporaries would fragment the heap.
                found = found or [block.new_empty(last - first, *block.shape[1:])]
                found[0][start - first : stop - first] = block
            return found

        return self.team.reduce(work, lambda one, other: [torch.cat(one + other)])[0]
