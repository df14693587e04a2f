"""Between users' fields and the real, scaled channels that the method works on."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import InputError
from ..modelfile import Record, present
from ..tensors import Array, Device, as_tensor
from .grid import Grid
from .snapshots import Snapshots


@dataclass(frozen=True)
class Layout:
    """Maps (..., [field,] *space) to (..., channel, *space) and back.

    Each field is divided by its scale. Complex fields give their real parts, then their imaginary parts.
    """

    grid: Grid
    names: tuple[str, ...]
    scales: tuple[float, ...]
    has_field_axis: bool
    is_complex: bool

    @classmethod
    def of(cls, data: Snapshots, scales: Array = None) -> "Layout":
        """Several fields are scaled by their RMS unless `scales` is given. One field keeps its units."""
        count = len(data.field_names)
        if scales is not None:
            scales = as_tensor(scales, "scales").reshape(-1)
            if len(scales) != count or not bool(((scales > 0) & scales.isfinite()).all()):
                raise InputError(f"scales must be {count} finite number(s) above 0, one per field")
        elif count > 1:
            u = data._rows(data.u)
            rms = data.grid.inner(u, u).real.mean(0).sqrt()
            scales = torch.where(rms > 0, rms, 1.0)
        sizes = (1.0,) if scales is None else tuple(scales.tolist())
        return cls(data.grid, data.field_names, sizes, data._has_field_axis, data.u.is_complex())

    def record(self) -> Record:
        grid = self.grid._arguments()
        header = {
            "length": grid["length"],
            "spline": grid["spline"],
            "field_names": self.names,
            "field_scales": self.scales,
            "has_field_axis": self.has_field_axis,
            "is_complex": self.is_complex,
        }
        x = {f"x{axis}": x for axis, x in enumerate(grid["x"])}
        return Record(header, present(x | {f"quadrature{axis}": w for axis, w in enumerate(grid["weights"])}))

    @classmethod
    def from_record(cls, record: Record) -> "Layout":
        header, tensors, axes = record.header, record.tensors, range(len(record.header["length"]))
        x, quadrature = [tensors[f"x{i}"] for i in axes], [tensors.get(f"quadrature{i}") for i in axes]
        grid = Grid([len(points) for points in x], header["length"], x=x, weights=quadrature, spline=header["spline"])
        names, scales = tuple(header["field_names"]), tuple(header["field_scales"])
        return cls(grid, names, scales, header["has_field_axis"], header["is_complex"])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one snapshot, as users hold it."""
        return (len(self.names), *self.grid.shape) if self.has_field_axis else self.grid.shape

    @property
    def channel_shape(self) -> tuple[int, ...]:
        return (len(self.names) * (1 + self.is_complex), *self.grid.shape)

    @property
    def _field_dim(self) -> int:
        return -1 - len(self.grid.shape)

    def _divisor(self) -> Tensor:
        return self.grid.weights.new_tensor(self.scales).reshape(-1, *[1] * len(self.grid.shape))

    def pack(self, u: Tensor) -> Tensor:
        u = u if self.has_field_axis else u.unsqueeze(self._field_dim)
        if self.scales != (1.0,):
            u = u / self._divisor()
        if self.is_complex:
            u = torch.cat([u.real, u.imag if u.is_complex() else torch.zeros_like(u)], self._field_dim)
        return u

    def unpack(self, channels: Tensor) -> Tensor:
        u = torch.complex(*channels.chunk(2, self._field_dim)) if self.is_complex else channels
        if self.scales != (1.0,):
            u = u * self._divisor()
        return u if self.has_field_axis else u.squeeze(self._field_dim)

    def dot(self, u: Tensor, others: Tensor) -> Tensor:
        """Inner products of channels (..., channel, *space) with each of `others`, as (..., other)."""
        return u.flatten(self._field_dim) @ (others * self.grid.weights).flatten(1).T

    def energy(self, u: Tensor) -> Tensor:
        """The squared norm of channels (..., channel, *space)."""
        return self.grid.inner(u, u).sum(-1)

    def to(self, device: Device) -> "Layout":
        return replace(self, grid=self.grid.to(device))
