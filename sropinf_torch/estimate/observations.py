"""Sensors' readings, as users give them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..space.clock import Clock
from ..space.fields import arranged, is_labelled
from ..space.layout import Layout
from ..space.stacking import counted_times
from ..tensors import Array, as_tensor, to_numpy


class Observations:
    """The readings of some sensors, for `assimilate`.

    Args:
        values: (time, sensor), in the fields' units, with NaN where a reading is absent. Without `at` they are whole
            snapshots (time, [field,] *space), with NaN in their gaps.
        t: (time,) numbers in the model's unit, dates or durations. They may be uneven, unsorted or repeated, so a list
            of single readings will do: values (reading,), with an entry for each in `t` and `at`.
        at: the positions, as (sensor, axis), or as (time, sensor, axis) if they move. On a line the last axis may be
            left out. They may lie between grid points.
        noise: the standard deviation of a reading's error: one number, or an array that broadcasts against `values`.
            It is estimated where it is None or NaN.
        field: the name or index of the field that is read, or one for each sensor. A model of one field needs none.
        clock: what numbers in `t` count, as in "hours", if that is not the model's own unit.

    Example:
        readings = sr.Observations(data.u[0, :, ::8], t, at=pde.x[::8], noise=0.1)
    """

    def __init__(
        self,
        values: Array,
        t: Array,
        at: Array = None,
        noise: Array = None,
        *,
        field: str | int | Sequence[str | int] | np.ndarray | None = None,
        clock: Clock | str | None = None,
    ) -> None:
        self._labelled = values if at is None and is_labelled(values) else None
        t, self.clock = counted_times(t, clock)
        if is_labelled(values) and len(found := [d for d in values.dims if values.sizes[d] == len(t)]) == 1:
            values = values.transpose(found[0], ...)
        values = as_tensor(values, "values", allow_complex=True).detach()
        self.t = torch.atleast_1d(as_tensor(t, "t", values.device)).detach()
        if self.t.ndim != 1 or values.shape[:1] != self.t.shape or (at is not None and values.ndim > 2):
            raise InputError(
                f"values has shape {tuple(values.shape)}, and t has {tuple(self.t.shape)}; give one row of values for "
                "each time, as (time, sensor), or whole snapshots without at"
            )
        if not bool(self.t.isfinite().all()):
            raise InputError("t holds NaN, infinity or a missing date; leave out those readings")
        if bool(values.isinf().any()) or bool(values.isnan().all()):
            raise InputError("values holds infinity, or no reading at all; give numbers, and NaN where one is absent")
        self.values, self.field = values, field
        self.at = None if at is None else as_tensor(at, "at", values.device).detach()
        self.noise = None if noise is None else as_tensor(noise, "noise", values.device).detach()
        if self.noise is not None and bool(((self.noise < 0) | self.noise.isinf()).any()):
            raise InputError("noise is a standard deviation, and must be finite and at least 0; use NaN to estimate it")

    def values_on(self, layout: Layout) -> Tensor:
        """Return the values on a model's device, with a labelled array's axes and fields in the model's order."""
        if self._labelled is None:
            return self.values.to(layout.grid.device)
        values = arranged(self._labelled, "values", layout.grid, layout.names if self.field is None else ())
        return as_tensor(values, "values", layout.grid.device, allow_complex=True)

    def times(self, clock: Clock | None) -> np.ndarray:
        """Return the times as a model with this clock counts them."""
        t = to_numpy(self.t)
        if self.clock is None or (clock is None and self.clock.origin is None):
            return t
        if clock is None:
            raise InputError("the readings have dates, but the model's training times had no unit; give numbers")
        return clock.convert(t, self.clock)

    def __repr__(self) -> str:
        return f"Observations(values={tuple(self.values.shape)}, absent={int(self.values.isnan().sum())})"
