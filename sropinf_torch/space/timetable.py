"""When each snapshot was taken: all that is known of the data without reading a field."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor


@dataclass(frozen=True)
class Timetable:
    """Tables are (trajectory, time), padded to the longest run. Rows are all snapshots one after another."""

    t: Tensor  # (time,) if the runs share it, and NaN on padding
    counts: tuple[int, ...]

    @cached_property
    def times(self) -> Tensor:
        """The times as (trajectory, time), padded by repeating each run's last, as the solvers take them."""
        return self.t.expand(len(self.counts), -1).nan_to_num(nan=-math.inf).cummax(1).values

    @cached_property
    def valid(self) -> Tensor:
        """A table that is True for each snapshot, and False on the padding."""
        return self.t.expand(len(self.counts), -1).isfinite()

    def rows(self, values: Tensor) -> Tensor:
        """Turn a table (trajectory, time, ...) into rows (row, ...), leaving out the padding."""
        return values.flatten(0, 1) if len(set(self.counts)) == 1 else values[self.valid]

    @cached_property
    def row_index(self) -> Tensor:
        """Each snapshot's row. Padding repeats the run's last."""
        return self.valid.flatten().cumsum(0).reshape(len(self.counts), -1) - 1

    def until(self, fraction: float) -> Tensor:
        """Mark the snapshots in the first `fraction` of each run's time span."""
        elapsed = self.times - self.times[:, :1]
        return self.valid & (elapsed <= (fraction + 1e-9) * elapsed[:, -1:])
