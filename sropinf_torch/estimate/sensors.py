"""Readings, matched with a model's grid, fields and clock, and handed out one time at a time."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..model.base import Model
from ..space.layout import Layout
from ..space.stencil import Stencil, coordinate_count, grid_positions
from ..tensors import to_numpy
from .observations import Observations

_CHECKED_AT_ONCE = 4096  # positions of moving sensors


@dataclass(frozen=True)
class Readings:
    """Those of one time, as real numbers in the layout's scaled channels. Each array is (reading,)."""

    values: Tensor
    variance: Tensor  # of the noise as it was given, and NaN where it was not
    channel: Tensor
    sensor: Tensor
    stencil: Stencil

    def __len__(self) -> int:
        return len(self.values)

    def of_channels(self, channels: Tensor) -> Tensor:
        """Map channels (..., channel, *space) to what the sensors would read, (..., reading)."""
        return self._chosen(self.stencil(channels))

    def of_states(self, model: Model, y: Tensor) -> Tensor:
        """Map states (..., state) to what the sensors would read, (..., reading)."""
        return self._chosen(model.layout.of_points.pack(model.decode_at(y, self.stencil)))

    def _chosen(self, values: Tensor) -> Tensor:
        if values.shape[-2] == 1:
            return values[..., 0, :]
        return values.gather(-2, self.channel.expand(*values.shape[:-2], 1, -1))[..., 0, :]


class Sensors:
    """A table (row, sensor) of readings. The rows that share a time make one cycle of the filter.

    Attributes:
        t: (cycle,) rising times, in the model's unit.
        values, noise, field: (row, sensor), in the fields' units. They are views of the user's arrays.
        has_readings: (cycle,), whether any sensor reads then.
        order: the rows, sorted by time.
    """

    def __init__(self, layout: Layout, observations: Observations) -> None:
        if not isinstance(observations, Observations):
            raise InputError(
                f"readings must be Observations, not {type(observations).__name__}; use Observations(values, t, at)"
            )
        self.layout, device = layout, layout.grid.device
        values = observations.values_on(layout)
        if values.is_complex() != layout.is_complex:
            kinds = ("complex", "real") if layout.is_complex else ("real", "complex")
            raise InputError("the model's fields are {0}, but the readings are {1}; give {0} ones".format(*kinds))
        noise = values.real.new_tensor(math.nan) if observations.noise is None else observations.noise.to(device)
        self.noise = _broadcast(noise, values, "noise").reshape(len(values), -1)
        self.values = values.reshape(len(values), -1)
        if observations.at is None:
            self._at, field = _whole_fields(layout, values, observations.field)
        else:
            self._at = _positions(observations.at.to(device), values, coordinate_count(layout.grid))
            field = _broadcast(
                torch.as_tensor(field_numbers(layout, observations.field), device=device), values, "field"
            )
        self.field = field.reshape(len(field), -1).expand(self.values.shape)
        self._is_read = self._checked_positions(observations.at is None)
        t = observations.times(layout.clock)
        self.order = np.argsort(t, kind="stable")
        self.t, firsts = np.unique(t[self.order], return_index=True)
        self._rows = list(pairwise([*firsts.tolist(), len(t)]))
        self.has_readings = np.logical_or.reduceat(
            to_numpy((~self.values.isnan() & self._is_read).any(1))[self.order], firsts
        )
        self._scales = noise.new_tensor(layout.scales)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, cycle: int) -> Readings | None:
        """Return the readings at the time t[cycle], or None if all are absent."""
        rows = torch.from_numpy(self.order[slice(*self._rows[cycle])]).to(self.values.device)
        row, sensor = (~self.values[rows].isnan() & self._is_read).nonzero().T
        if not len(row):
            return None
        row = rows[row]
        field = self.field[row, sensor]
        scale = self._scales[field]
        values, variance = self.values[row, sensor] / scale, (self.noise[row, sensor] / scale).square()
        if self.layout.is_complex:  # The real and imaginary parts are two readings, which share the noise.
            values, field = torch.cat([values.real, values.imag]), torch.cat([field, field + len(self._scales)])
            variance, row, sensor = variance.repeat(2) / 2, row.repeat(2), sensor.repeat(2)
        if self._at.ndim == 3:
            stencil = Stencil.checked(self.layout.grid, self._at[row, sensor])
        else:
            stencil = self._stencil[self._place[sensor]]
        return Readings(values, variance, field, sensor, stencil)

    def _checked_positions(self, is_whole: bool) -> Tensor:
        """Refuse a position outside the domain. Return which sensors count: not those that never read, or on a mask."""
        grid, is_there = self.layout.grid, ~self.values.isnan()
        is_read = is_there.any(0)
        if is_whole and grid.mask is not None:
            is_read &= ~grid.mask.flatten().repeat(len(is_read) // grid.mask.numel())
        if self._at.ndim == 3:
            for part in self._at[is_there].split(_CHECKED_AT_ONCE):
                Stencil.checked(grid, part)
        else:
            self._stencil, self._place = Stencil.checked(grid, self._at[is_read]), is_read.cumsum(0) - 1
        return is_read


def _broadcast(given: Tensor, values: Tensor, name: str) -> Tensor:
    try:
        return given.expand(values.shape)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {tuple(given.shape)}, but values has {tuple(values.shape)}; give one {name} for all, "
            "for each sensor, or for each reading"
        ) from None


def _positions(at: Tensor, values: Tensor, axes: int) -> Tensor:
    """Return the positions as (sensor, axis), or as (row, sensor, axis) if they move."""
    rows, sensors = len(values), values[0].numel()
    fixed, moving = [(sensors, axes), *[(axes,)] * (sensors == 1)], [(rows, sensors, axes), (*values.shape, axes)]
    shape = tuple(at.shape)
    for spelling in (shape, *[(*shape, 1)] * (axes == 1)):
        if spelling in fixed or spelling in moving:
            return at.reshape(fixed[0] if spelling in fixed else moving[0])
    raise InputError(
        f"at has shape {shape}, for {sensors} sensor(s) in {axes} dimension(s); give it as {fixed[0]}, or as "
        f"{moving[0]} if they move"
    )


def field_numbers(layout: Layout, field: object) -> np.ndarray:
    """Return the index of each field that is named or numbered, in the same shape."""
    names = layout.names
    if field is None and len(names) > 1:
        raise InputError(f"the model has the fields {', '.join(names)}; give the one that each sensor reads as field")
    known = {str(number): number for number in range(len(names))} | {name: i for i, name in enumerate(names)}
    given = np.asarray(to_numpy(field) if isinstance(field, Tensor) else 0 if field is None else field).astype(str)
    labels, inverse = np.unique(given, return_inverse=True)
    if unknown := [str(label) for label in labels if label not in known]:
        raise InputError(f"the model has no field {unknown[0]!r}; name one of {', '.join(names)}")
    return np.array([known[label] for label in labels], int)[inverse].reshape(given.shape)


def _whole_fields(layout: Layout, values: Tensor, field: object) -> tuple[Tensor, Tensor]:
    """Return the positions (sensor, axis) and the fields (1, sensor) of the values in a snapshot."""
    grid = layout.grid
    fields = torch.as_tensor(field_numbers(layout, layout.names if field is None else field), device=grid.device)
    if values.shape[1:] not in ((fields.numel(), *grid.shape), *[grid.shape] * (fields.numel() == 1)):
        expected = layout.shape if field is None else (*fields.shape, *grid.shape)
        raise InputError(
            f"without positions, values must hold whole snapshots of shape {expected}, but its shape is "
            f"{tuple(values.shape)}; give the sensors' positions as at"
        )
    points = grid_positions(grid)
    return points.repeat(fields.numel(), 1), fields.reshape(-1).repeat_interleave(len(points))[None]
