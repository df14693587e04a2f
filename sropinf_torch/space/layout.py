"""Between users' fields and the real, scaled channels that the method works on."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..errors import InputError
from ..modelfile import Record, present
from ..tensors import Array, Device, as_tensor
from .clock import Clock
from .grid import Grid, grid_arguments
from .snapshots import Snapshots, blocks


@dataclass(frozen=True)
class Layout:
    """Maps (..., [field,] *space) to (..., channel, *space) and back.

    Each field is divided by its scale. Complex fields give their real parts, then their imaginary parts.
    `pack` and `unpack` are linear, and suit differences, velocities and modes. States take `centre` and `restore`,
    which also remove and add the offset. Masked points are 0 in channels and NaN in fields.
    """

    grid: Grid
    names: tuple[str, ...]
    scales: tuple[float, ...]
    has_field_axis: bool
    is_complex: bool
    offsets: tuple[float, ...] = ()  # one per channel, in its field's units, or none
    clock: Clock | None = None

    @classmethod
    def of(cls, data: Snapshots, scales: Array = None, offsets: Tensor | None = None) -> "Layout":
        """Make the layout of some data. Unless `scales` is given, several fields are scaled by their RMS."""
        count = len(data.field_names)
        levels = tuple(offsets.tolist()) if offsets is not None and bool(offsets.any()) else ()
        kind = data.has_field_axis, data.store.is_complex
        layout = cls(data.grid, data.field_names, (1.0,) * count, *kind, levels, data.clock)
        if scales is not None:
            scales = as_tensor(scales, "scales").reshape(-1)
            if len(scales) != count or not bool(((scales > 0) & scales.isfinite()).all()):
                raise InputError(f"scales must be {count} finite number(s) above 0, one per field")
        elif count > 1:
            parts = (layout.centre(data.read(*block)) for block in blocks(data))
            total = torch.stack([data.grid.inner(u, u).sum(0) for u in parts]).sum(0)
            rms = (total.reshape(-1, count).sum(0) / sum(data.counts)).sqrt()
            scales = torch.where(rms > 0, rms, 1.0)
        return layout if scales is None else replace(layout, scales=tuple(scales.tolist()))

    def record(self) -> Record:
        grid = grid_arguments(self.grid)
        header = {
            "length": grid["length"],
            "spline": grid["spline"],
            "field_names": self.names,
            "field_scales": self.scales,
            "has_field_axis": self.has_field_axis,
            "is_complex": self.is_complex,
            "field_offsets": self.offsets,
            "clock": None if self.clock is None else asdict(self.clock),
        }
        x = {f"x{axis}": x for axis, x in enumerate(grid["x"])}
        tensors = present(x | {f"quadrature{axis}": w for axis, w in enumerate(grid["weights"])})
        tensors |= {} if self.grid.mask is None else {"mask": self.grid.mask.double()}
        if self.grid.positions is not None:  # an older release would take the points for a line
            return Record(header, tensors | {"positions": self.grid.positions}, version=3)
        is_plain = self.grid.periods and len(self.grid.shape) < 3 and not self.offsets
        return Record(header, tensors, version=1 if is_plain else 2)

    @classmethod
    def from_record(cls, record: Record) -> "Layout":
        header, tensors, axes = record.header, record.tensors, range(len(record.header["length"]))
        x, quadrature = [tensors[f"x{i}"] for i in axes], [tensors.get(f"quadrature{i}") for i in axes]
        shape, mask, positions = [len(points) for points in x], tensors.get("mask"), tensors.get("positions")
        grid = Grid(
            shape, header["length"], x=x, weights=quadrature, spline=header["spline"], mask=mask, positions=positions
        )
        names, scales = tuple(header["field_names"]), tuple(header["field_scales"])
        offsets = tuple(header.get("field_offsets", ()))
        clock = Clock(**header["clock"]) if header.get("clock") else None
        return cls(grid, names, scales, header["has_field_axis"], header["is_complex"], offsets, clock)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one snapshot, as users hold it."""
        return (len(self.names), *self.grid.shape) if self.has_field_axis else self.grid.shape

    @property
    def channel_shape(self) -> tuple[int, ...]:
        return (len(self.names) * (1 + self.is_complex), *self.grid.shape)

    @cached_property
    def of_points(self) -> "Layout":
        """The layout of the same fields' values (..., [field,] point) at any number of points."""
        return replace(self, grid=Grid(2, None, device=self.grid.device))

    @property
    def _field_dim(self) -> int:
        return -1 - len(self.grid.shape)

    def _divisor(self) -> Tensor:
        return self.grid.weights.new_tensor(self.scales).reshape(-1, *[1] * len(self.grid.shape))

    def pack(self, u: Tensor) -> Tensor:
        u = u if self.has_field_axis else u.unsqueeze(self._field_dim)
        if set(self.scales) != {1.0}:
            u = u / self._divisor()
        if self.is_complex:
            u = torch.cat([u.real, u.imag if u.is_complex() else torch.zeros_like(u)], self._field_dim)
        return u if self.grid.mask is None else u.masked_fill(self.grid.mask, 0.0)

    def unpack(self, channels: Tensor) -> Tensor:
        u = torch.complex(*channels.chunk(2, self._field_dim)) if self.is_complex else channels
        if set(self.scales) != {1.0}:
            u = u * self._divisor()
        if self.grid.mask is not None:
            u = u.masked_fill(self.grid.mask, math.nan)
        return u if self.has_field_axis else u.squeeze(self._field_dim)

    def centre(self, u: Tensor) -> Tensor:
        return self.pack(u - self._offset() if self.offsets else u)

    def restore(self, channels: Tensor) -> Tensor:
        return self.unpack(channels) + self._offset() if self.offsets else self.unpack(channels)

    def _offset(self) -> Tensor:
        values = self.grid.weights.new_tensor(self.offsets).reshape(-1, *[1] * len(self.grid.shape))
        values = torch.complex(*values.chunk(2)) if self.is_complex else values
        return values if self.has_field_axis else values[0]

    def dot(self, u: Tensor, others: Tensor) -> Tensor:
        """Return the inner products of channels (..., channel, *space) with each of `others`, as (..., other)."""
        weights = self.grid.weights
        u, others = (u * weights, others) if u.numel() < others.numel() else (u, others * weights)
        return u.flatten(self._field_dim) @ others.flatten(1).T

    def energy(self, u: Tensor) -> Tensor:
        """Return the squared norm of channels (..., channel, *space)."""
        return ((u * u).flatten(-len(self.grid.shape)) @ self.grid.weights.flatten()).sum(-1)

    def to(self, device: Device) -> "Layout":
        return replace(self, grid=self.grid.to(device))
