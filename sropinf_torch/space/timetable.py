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
        """Padded by repeating each run's last time, as the solvers take it."""
        return self.t.expand(len(self.counts), -1).nan_to_num(nan=-math.inf).cummax(1).values

    @cached_property
    def valid(self) -> Tensor:
        """False on padding."""
        return self.t.expand(len(self.counts), -1).isfinite()

    def rows(self, values: Tensor) -> Tensor:
        """(trajectory, time, ...) to (row, ...)."""
        return values.flatten(0, 1) if len(set(self.counts)) == 1 else values[self.valid]

    @cached_property
    def row_index(self) -> Tensor:
        """Each snapshot's row. Padding repeats the run's last."""
        return self.valid.flatten().cumsum(0).reshape(len(self.counts), -1) - 1

    def until(self, fraction: float) -> Tensor:
        """True on the first `fraction` of each run's time span."""
        elapsed = self.times - self.times[:, :1]
        return self.valid & (elapsed <= (fraction + 1e-9) * elapsed[:, -1:])
