"""Trajectories of a field on a grid."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..cores import small_operations
from ..errors import InputError, warn
from ..limits import check_size
from ..tensors import Array, Device, as_tensor, block_rows, to_numpy
from .clock import Clock
from .fields import arranged, by_labels, is_labelled
from .grid import Grid, Length, lengths_of
from .kriging import Kriging
from .labelled import data_array
from .stacking import (
    axes_in,
    checked_labels,
    counted_times,
    is_list_of_arrays,
    shared_times,
    stack_fields,
    stack_times,
    with_missing_points,
)
from .store import Filled, Memory, Selection, Store
from .timetable import Timetable

if TYPE_CHECKING:
    import xarray

_SAMPLE_VALUES = 2**23


class Snapshots:
    """Snapshots of one or several real or complex fields.

    Args:
        u: (trajectory, time, [field,] *space). One scalar run may leave out the first axis. Runs of unequal
            length come as a list of (time, [field,] *space) arrays.
        t: increasing times: (time,), (trajectory, time), or a list with one vector per run. Dates and
            durations become numbers.
        length, x, weights, spline: the grid, as `Grid` takes them. Or pass a `grid`. With `x` and no
            `length`, every axis is bounded.
        dudt: time derivatives, shaped like `u`.
        parameters: (trajectory, p) constants, or (trajectory, time, p) inputs sampled at `t`.
        field_names, parameter_names: labels for reports.
        clock: what the times count, as in "hours" or "days since 2020-01-01". Dates bring their own.
        gaps: "fill" estimates scattered missing values from their snapshot's other points. They are never scored.

    Points that are NaN or masked in every snapshot become `grid.mask`, and stay NaN. `len` counts the trajectories,
    and an index or a slice selects some. The units are the caller's, and a model keeps them.

    Attributes:
        t: (time,) when all runs share their times, and otherwise (trajectory, time).
        counts: the number of snapshots in each run. Shorter runs are padded with NaN.
        grid, parameters, field_names, parameter_names, clock: as given, or as read from a file.

    Example:
        data = sr.Snapshots(np.cos(np.arange(32) * np.pi / 16 - t[:, None]), t, length=2 * np.pi)
    """

    store: Store
    counts: tuple[int, ...]
    grid: Grid
    t: Tensor
    clock: Clock | None
    parameters: Tensor | None
    field_names: tuple[str, ...]
    parameter_names: tuple[str, ...]
    is_lazy = False
    unfilled: Store | None = None  # if there are gaps, the same snapshots with NaN in them

    def __init__(
        self,
        u: Array,
        t: Array,
        length: Length | None = None,
        dudt: Array = None,
        parameters: Array = None,
        *,
        x: Array = None,
        weights: Array = None,
        spline: bool = False,
        grid: Grid | None = None,
        field_names: Sequence[str] | None = None,
        parameter_names: Sequence[str] | None = None,
        clock: Clock | str | None = None,
        gaps: str = "refuse",
    ) -> None:
        if not isinstance(gaps, str) or gaps not in ("refuse", "fill"):
            raise InputError(f'gaps must be "refuse" or "fill", not {gaps!r}')
        if grid is None and length is None and x is not None:
            length = (None,) * axes_in(x)
        if (grid is None) == (length is None):
            raise InputError("give either length, the period of the domain, or x for one with ends, or grid")
        dims = len(lengths_of(length) if grid is None else grid.shape)
        if is_labelled(first := u[0] if isinstance(u, list | tuple) and u else u):
            has_own_grid = grid is None and x is None and weights is None
            periods = {"length": lengths_of(length), "spline": spline} if has_own_grid else {}
            found = by_labels(first, "u", None if has_own_grid else grid or dims, field_names, **periods)
            grid, field_names = grid or found.grid, field_names or found.names or None
            u, dudt = (arranged(v, key, grid or dims, field_names) for key, v in (("u", u), ("dudt", dudt)))
        u, counts = stack_fields(u, "u", dims, None)
        if grid is None:
            grid = Grid(u.shape[-dims:], length, x=x, weights=weights, spline=spline, device=u.device)
        elif tuple(u.shape[-dims:]) != grid.shape:
            raise InputError(f"u ends in shape {tuple(u.shape[-dims:])}, but the grid has {grid.shape}")
        grid = with_missing_points(grid.to(u.device), u)
        _describe(self, Memory(u, None), counts, t, grid, parameters, field_names, parameter_names, clock)
        self.u = _checked_field(self, u, "u", gaps)
        if dudt is not None:
            dudt, counts = stack_fields(dudt, "dudt", dims, u.device)
            if dudt.shape != u.shape or counts != self.counts:
                raise InputError(f"dudt has shape {tuple(dudt.shape)}; it must match u, {tuple(u.shape)}")
            if dudt.is_complex() and not u.is_complex():
                raise InputError("dudt is complex but u is real; make both real or both complex")
            self.dudt = _checked_field(self, dudt.to(u.dtype), "dudt", gaps)
        if gaps == "fill":
            whole = loaded(with_gaps_filled(self))
            self.store, self.unfilled = whole.store, whole.unfilled

    @property
    def u(self) -> Tensor:
        """The fields (trajectory, time, [field,] *space). Lazy data is read whole each time."""
        return _whole(self, self.store) if self.is_lazy else _in_memory(self).u

    @u.setter
    def u(self, values: Tensor) -> None:
        self.store, self.is_lazy = Memory(values, self.dudt), False

    @property
    def dudt(self) -> Tensor | None:
        """The time derivatives, shaped as `u`, or None."""
        if not self.store.has_rates:
            return None
        return _whole(self, self.store, rates=True) if self.is_lazy else _in_memory(self).dudt

    @dudt.setter
    def dudt(self, values: Tensor | None) -> None:
        self.store, self.is_lazy = Memory(self.u, values), False

    def read(
        self,
        run: int,
        times: slice | Sequence[int] | np.ndarray = slice(None),
        rates: bool = False,
        filled: bool = True,
    ) -> Tensor:
        """Read some snapshots of one run, or their `dudt`, as (time, [field,] *space). It may be a view.

        With `filled=False`, the field is NaN wherever a gap was filled, so that only measured values are left.

        Example:
            first_five = data.read(0, slice(5))
        """
        if rates and not self.store.has_rates:
            raise InputError("this data has no dudt; leave rates off")
        count = self.counts[run]
        indices = np.arange(*times.indices(count)) if isinstance(times, slice) else np.asarray(times)
        if indices.ndim != 1 or indices.dtype.kind not in "iu" or (np.diff([-1, *indices, count]) <= 0).any():
            raise InputError(f"times must be a slice, or a list of indices that rise from 0 to at most {count - 1}")
        run, device = run % len(self), self.grid.device
        if filled or rates or self.unfilled is None:
            return self.store.read(run, indices, rates).to(device)
        u = self.unfilled.read(run, indices).to(device)
        # Fields in memory may have been changed since they were filled.
        u, absent = u if self.is_lazy else self.store.read(run, indices).to(device), u.isnan()
        return u.masked_fill(absent, complex(math.nan, math.nan) if u.is_complex() else math.nan)

    @classmethod
    def from_xarray(cls, array: "xarray.DataArray | xarray.Dataset", **options: Any) -> "Snapshots":
        """Read an xarray object as a file is read. It takes the options of `load_snapshots`.

        Example:
            later = sr.Snapshots.from_xarray(data.to_xarray(), window=(0.5, None))
        """
        from ..io.load import load_snapshots  # against the layers, since the readers make Snapshots

        return load_snapshots(array, **options)

    def to_xarray(self) -> "xarray.DataArray":
        """Return `u` with its coordinates, among them the parameters. `dudt` is not included."""
        columns = () if self.parameters is None else self.parameters.unbind(-1)
        parameters = dict(zip(self.parameter_names, columns, strict=True))
        return data_array(self.u, self.t, self.grid, self.field_names, self.clock, parameters)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, index: int | slice | Sequence[int]) -> "Snapshots":
        """Select some of the trajectories."""
        rows = np.atleast_1d(np.arange(len(self))[index]).tolist()
        if not rows:
            raise InputError(f"{index!r} selects none of the {len(self)} trajectories")
        part = picked(self, rows, self.timetable.valid[rows])
        return part if self.is_lazy else loaded(part)  # a copy, which may be changed

    def to(self, device: Device) -> "Snapshots":
        """Return the same snapshots on `device`."""
        moved = copy.copy(self)
        moved.t, moved.grid = self.t.to(device), self.grid.to(device)
        moved.parameters = None if self.parameters is None else self.parameters.to(device)
        if not self.is_lazy and moved.t.device != self.t.device:
            moved.store = Memory(self.u.to(device), None if self.dudt is None else self.dudt.to(device))
        return moved

    @property
    def timetable(self) -> Timetable:
        return Timetable(self.t, self.counts)

    @property
    def has_field_axis(self) -> bool:
        return len(self.store.shape) > len(self.grid.shape)

    def __repr__(self) -> str:
        shape, lazy = (len(self), max(self.counts), *self.store.shape), ", lazy=True" * self.is_lazy
        return f"Snapshots(u={shape}, length={self.grid.length}, dudt={self.store.has_rates}{lazy})"


def stored(
    store: Store,
    t: Sequence[Array],
    grid: Grid,
    parameters: Array = None,
    field_names: Sequence[str] | None = None,
    parameter_names: Sequence[str] | None = None,
    clock: Clock | str | None = None,
) -> Snapshots:
    """Make lazy snapshots from a store and one vector of times for each run. Nothing is read."""
    data = Snapshots.__new__(Snapshots)
    _describe(data, store, tuple(map(len, t)), list(t), grid, parameters, field_names, parameter_names, clock)
    data.is_lazy = True
    return data


def loaded(data: Snapshots) -> Snapshots:
    """Return the same snapshots with their fields in memory."""
    data = copy.copy(data)
    data.is_lazy = False
    _in_memory(data)
    if data.unfilled is not None:
        u = _whole(data, data.unfilled)
        inside = data.timetable.rows(u if data.grid.mask is None else u.masked_fill(data.grid.mask, 0))
        data.unfilled = Memory(u, None) if bool(inside.isnan().any()) else None
    return data


def with_gaps_filled(data: Snapshots) -> Snapshots:
    """Return the snapshots of a store that has NaN in its gaps, which are filled as they are read."""
    result = copy.copy(data)
    result.store, result.unfilled = Filled(data.store, Kriging.on(data.grid)), data.store
    return result


def _describe(
    data: Snapshots,
    store: Store,
    counts: tuple[int, ...],
    t: Array,
    grid: Grid,
    parameters: Array,
    field_names: Sequence[str] | None,
    parameter_names: Sequence[str] | None,
    clock: Clock | str | None,
) -> None:
    data.store, data.counts, data.grid = store, counts, grid
    t, data.clock = counted_times(t, clock)
    data.t = stack_times(t, counts, grid.device)
    data.parameters = None if parameters is None else _stack_parameters(data, parameters)
    data.field_names = checked_labels(field_names, store.shape[0] if data.has_field_axis else 1, "u", "field_names")
    count = 0 if data.parameters is None else data.parameters.shape[-1]
    data.parameter_names = checked_labels(parameter_names, count, "p", "parameter_names")


def working_on(data: Snapshots) -> AbstractContextManager[None]:
    """Share the cores as suits the size of these snapshots."""
    return small_operations(data.store.shape, data.grid.device)


def blocks(data: Snapshots) -> Iterator[tuple[int, slice]]:
    """Yield each run's number with slices of its times, in order. A slice holds a few MB, or one snapshot."""
    size = block_rows(math.prod(data.store.shape), data.grid.device)
    for run, count in enumerate(data.counts):
        for first in range(0, count, size):
            yield run, slice(first, min(first + size, count))


def sample_rows(data: Snapshots, most: int, values: int = _SAMPLE_VALUES) -> np.ndarray:
    """Choose at most `most` evenly spread rows, which hold no more than `values` unless too few would be left."""
    most, total = min(most, max(4, values // math.prod(data.store.shape))), sum(data.counts)
    return np.arange(0, total, total // most + 1)


def read_rows(data: Snapshots, rows: np.ndarray, rates: bool = False, filled: bool = True) -> Tensor:
    """Return the snapshots at rising rows, which count through all runs. It may be a view."""
    firsts = np.cumsum([0, *data.counts])
    runs = np.searchsorted(firsts, rows, "right") - 1
    parts = [data.read(run, rows[runs == run] - firsts[run], rates, filled) for run in np.unique(runs).tolist()]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def measured(data: Snapshots, times: slice) -> Tensor:
    """Return `u[:, times]` with NaN wherever a gap was filled."""
    if data.unfilled is None:
        return data.u[:, times]
    width = len(range(max(data.counts))[times])
    u = torch.full((len(data), width, *data.store.shape), math.nan, dtype=_dtype(data), device=data.grid.device)
    for run, count in enumerate(data.counts):
        if own := len(range(count)[times]):
            u[run, :own] = data.read(run, times, filled=False)
    return u


def _dtype(data: Snapshots) -> torch.dtype:
    return torch.complex128 if data.store.is_complex else torch.float64


def _in_memory(data: Snapshots) -> Memory:
    if not isinstance(data.store, Memory):
        store = data.store
        data.store = Memory(_whole(data, store), _whole(data, store, rates=True) if store.has_rates else None)
    return data.store


def _whole(data: Snapshots, store: Store, rates: bool = False) -> Tensor:
    shape = (len(data), max(data.counts), *data.store.shape)
    if data.is_lazy:
        check_size(shape, "this lazy data", "take a part of it with read(run, times)")
    values = torch.full(shape, math.nan, dtype=_dtype(data), device=data.grid.device)
    for run, times in blocks(data):
        values[run, times] = store.read(run, np.arange(times.start, times.stop), rates).to(values.device)
    return values


def _checked_field(data: Snapshots, values: Tensor, name: str, gaps: str) -> Tensor:
    """Return the values, which must be finite or gaps that can be filled, with NaN on the mask."""
    mask, space = data.grid.mask, tuple(range(-len(data.grid.shape), 0))
    remedy = "remove that snapshot" + ', or pass gaps="fill" for scattered NaN' * (gaps != "fill")
    for run, times in blocks(data):
        finite = values[run, times].isfinite()
        if gaps == "fill":
            measured = finite if mask is None else finite & ~mask
            finite |= values[run, times].isnan() & measured.any(space, keepdim=True)
        _check_finite(data, finite if mask is None else finite | mask, name, run, times.start, remedy)
    return values if mask is None else values.masked_fill(mask, math.nan)


def _check_finite(data: Snapshots, finite: Tensor, name: str, run: int, first: int, remedy: str) -> None:
    if not bool(finite.all()):
        time, *place = (~finite).nonzero()[0].tolist()
        raise InputError(
            f"{name} is NaN or infinite in trajectory {run}, snapshot {first + time} "
            f"(t = {float(data.timetable.times[run, first + time]):g}), at index {place}; {remedy}"
        )


def _stack_parameters(data: Snapshots, parameters: Array) -> Tensor:
    device, runs, times = data.grid.device, len(data), max(data.counts)
    if len(set(data.counts)) > 1 and is_list_of_arrays(parameters) and np.ndim(parameters[0]) == 2:
        signals = [as_tensor(signal, "parameters", device) for signal in parameters]
        if tuple(map(len, signals)) != data.counts or len({s.shape[1:] for s in signals}) > 1:
            raise InputError(f"parameters must be one (time, p) array per run, of lengths {data.counts}")
        parameters = pad_sequence(signals, batch_first=True, padding_value=math.nan)
    values = as_tensor(parameters, "parameters", device).detach()
    if values.ndim < 2 and (runs == 1 or values.numel() == runs):
        values = values.reshape(runs, -1)
    if values.shape[:-1] not in ((runs,), (runs, times)) or not values.numel():
        raise InputError(
            f"parameters has shape {tuple(values.shape)}; expected ({runs}, p) for constants "
            f"or ({runs}, {times}, p) for inputs that vary in time"
        )
    for run, count in enumerate(data.counts):
        finite = torch.atleast_2d(values[run])[:count].isfinite()
        _check_finite(data, finite, "parameters", run, 0, "fill or remove that snapshot")
    return values


def joined(first: Snapshots, second: Snapshots) -> Snapshots:
    """Return the trajectories of both, which are on one grid and have the same kinds of values. No field is copied."""

    def both(one: Tensor, other: Tensor) -> Tensor:
        return pad_sequence([*one, *other], batch_first=True, padding_value=math.nan)

    whole = copy.copy(first)
    runs = [(data, run, np.arange(count)) for data in (first, second) for run, count in enumerate(data.counts)]
    _select(whole, runs)
    whole.counts, whole.is_lazy = first.counts + second.counts, first.is_lazy or second.is_lazy
    whole.t = shared_times(both(first.t.expand(len(first), -1), second.t.expand(len(second), -1)))
    if first.parameters is not None and second.parameters is not None:
        whole.parameters = both(first.parameters, second.parameters)
    return whole


def without_blanks(data: Snapshots, source: str = "") -> Snapshots:
    """Leave out snapshots that are all zeros, with a warning: they have no phase to align."""
    keep = torch.zeros_like(data.timetable.valid)
    for run, times in blocks(data):
        keep[run, times] = (data.read(run, times).abs() > 0).flatten(1).any(1)
    return picked(data, range(len(data)), keep) if has_blanks(data, keep, source) else data


def has_blanks(data: Snapshots, keep: Tensor, source: str = "") -> bool:
    """Warn of the snapshots that `keep` (trajectory, time) leaves out as all zeros, and refuse a whole run of them."""
    blank = (data.timetable.valid & ~keep).nonzero().tolist()
    if not blank:
        return False
    prefix = f"{source}: " if source else ""
    if not bool(keep.any(1).all()):
        raise InputError(f"{prefix}trajectory {int(keep.any(1).int().argmin())} is all zeros; leave it out")
    run, time = blank[0]
    warn(
        "snapshots_left_out",
        f"{prefix}left out {len(blank)} snapshot(s) that are all zeros and so have no phase, the first in "
        f"trajectory {run} at t = {float(data.timetable.times[run, time]):g}. "
        f"Remove them from the data to silence this.",
    )
    return True


def picked(data: Snapshots, rows: Sequence[int], keep: Tensor) -> Snapshots:
    """Return the given trajectories, each with the times that its row of `keep` marks. No field is copied."""

    def cut(values: Tensor) -> Tensor:
        runs = [values[row][mask] for row, mask in zip(rows, keep, strict=True)]
        return pad_sequence(runs, batch_first=True, padding_value=math.nan)

    part = copy.copy(data)
    _select(part, [(data, row, mask.nonzero()[0]) for row, mask in zip(rows, to_numpy(keep), strict=True)])
    part.counts = tuple(keep.sum(1).tolist())
    part.t = shared_times(cut(data.t.expand(len(data), -1)))
    if data.parameters is not None:
        part.parameters = cut(data.parameters) if data.parameters.ndim == 3 else data.parameters[list(rows)]
    return part


def _select(result: Snapshots, runs: list[tuple[Snapshots, int, np.ndarray]]) -> None:
    """Give `result` the stores of these times of these runs."""
    result.store = Selection([(data.store, run, times) for data, run, times in runs])
    if any(data.unfilled is not None for data, _, _ in runs):
        result.unfilled = Selection([(data.unfilled or data.store, run, times) for data, run, times in runs])
