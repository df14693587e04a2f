"""The range of the fields that a model was trained on, and the warning that a forecast has left it.

A model can match its training data with terms that hold nowhere else, as a cubic matches a sine at small heights.
Nothing in the data shows that, so every forecast is compared with what the data covered.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..modelfile import Record
from ..space.layout import Layout
from ..space.snapshots import Snapshots, blocks
from ..tensors import to_numpy

# A new run of the same flow, or its noise, passes the training extremes by a little. Slopes scatter more than values.
_VALUE_MARGIN = 0.1  # of the range's width
_SLOPE_MARGIN = 0.5  # of the steepest slope
_ROUNDING = 1e-9  # of the values, for a field that was constant
_ARRAYS = ("field_low", "field_high", "field_jump")


@dataclass(frozen=True)
class FieldRange:
    """Each field's extremes, as arrays (field,) on the host. A complex field's values are its moduli."""

    low: np.ndarray
    high: np.ndarray
    jump: np.ndarray  # the largest difference between neighbouring points, which measures the steepest slope

    @classmethod
    def of(cls, layout: Layout, data: Snapshots) -> Self:
        """Measure the range of all the snapshots."""
        parts = [_extremes(layout, data.read(*block)[None]) for block in blocks(data)]
        low, high, jump = np.concatenate(parts, 1)
        return cls(low.min(0), high.max(0), jump.max(0))

    def record(self) -> Record:
        """Return the arrays for a model file. A release that does not know them reads the rest of it rightly."""
        return Record({}, dict(zip(_ARRAYS, map(torch.from_numpy, (self.low, self.high, self.jump)), strict=True)))

    @classmethod
    def from_record(cls, record: Record) -> Self | None:
        """Return the range in a model file, or None if it has none."""
        return cls(*(to_numpy(record.tensors[name]) for name in _ARRAYS)) if _ARRAYS[0] in record.tensors else None

    def warn_if_left(self, layout: Layout, u: Tensor) -> None:
        """Warn of the members of u (member, time, [field,] *space) that leave the range. NaN is passed over."""
        low, high, jump = _extremes(layout, u)
        rounding = _ROUNDING * np.maximum(abs(self.low), abs(self.high))
        margin = _VALUE_MARGIN * (self.high - self.low) + rounding
        below, above = low < self.low - margin, high > self.high + margin
        outside = below | above | (jump > (1 + _SLOPE_MARGIN) * self.jump + rounding)
        if not outside.any():
            return
        at = member, field = tuple(np.argwhere(outside)[0])
        name = f"|{layout.names[field]}|" if layout.is_complex else layout.names[field]
        if below[at] or above[at]:
            value = (high if above[at] else low)[member, field]
            finding = f"{name} reaches {value:.6g}, against {self.low[field]:.6g} to {self.high[field]:.6g}"
        else:
            finding = f"{layout.names[field]} changes by {jump[at]:.3g} between points, against {self.jump[field]:.3g}"
        warn(
            "outside_training_range",
            f"forecast(s) start or go outside the range of the training data: {finding} in training. The model was "
            "not tested there, and may be wrong. Train on runs that cover this range.",
            int(outside.any(1).sum()),
            len(u),
        )


def _extremes(layout: Layout, u: Tensor) -> np.ndarray:
    """Return the least value, the greatest and the largest jump, as (3, member, field), over time and space."""
    u = u.detach().reshape(*u.shape[:2], len(layout.names), *layout.grid.shape)
    u = u if layout.grid.mask is None else u.masked_fill(layout.grid.mask, math.nan)

    def greatest(values: Tensor) -> Tensor:
        return values.nan_to_num(-math.inf, math.inf, -math.inf).flatten(3).amax((1, 3))

    values = u.abs() if layout.is_complex else u
    steps = (u - u.roll(1, dim) if period else u.diff(dim=dim) for dim, period in enumerate(layout.grid.length, 3))
    jumps = [greatest(step.abs()) for step in steps]
    return np.array(torch.stack([-greatest(-values), greatest(values), torch.stack(jumps).amax(0)]).tolist())
