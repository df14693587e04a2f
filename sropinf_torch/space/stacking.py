"""Checks on the arrays that users give to `Snapshots`, which become tensors padded to the longest trajectory."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..errors import InputError, warn
from ..limits import check_size
from ..tensors import Array, Device, as_tensor
from .clock import Clock, counted, is_dated
from .grid import Grid, with_mask


def with_missing_points(grid: Grid, u: Tensor) -> Grid:
    """Return the grid, masked where a field is NaN in each of several snapshots."""
    if u.shape[0] * u.shape[1] < 2 or not bool(u[0, 0].isnan().any()):
        return grid
    missing = u.isnan().flatten(0, 1).all(0).reshape(-1, *grid.shape).any(0)
    known = grid.weights == 0
    if bool((missing | known).all()) or not bool((missing & ~known).any()):
        return grid
    if grid.periods:
        warn(
            "masked",
            f"{int(missing.sum())} point(s) are missing in every snapshot and are masked, so no axis is periodic "
            "and a model has no shift. Fill them to keep the shift, or give x and no length to silence this.",
        )
    return with_mask(grid, missing | known)


def counted_times(t: Array, stated: Clock | str | None) -> tuple[Array, Clock | None]:
    """Return the times as numbers, and their clock."""
    clock = Clock.parse(stated) if isinstance(stated, str) else stated
    if stated is not None and not isinstance(clock, Clock):
        raise InputError(f"clock must be a unit of time, as in 'hours' or 'days since 2020-01-01'; got {stated!r}")
    if not is_dated(t):
        return t, clock
    several = is_list_of_arrays(t)
    clock = clock or counted(t[0] if several else t)[1]
    return [clock.numbers(row) for row in t] if several else clock.numbers(t), clock


def axes_in(x: Array) -> int:
    several = isinstance(x, list | tuple) and len(x) > 1 and all(v is None or np.ndim(v) > 0 for v in x)
    return len(x) if several else 1


def is_list_of_arrays(value: Array) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(getattr(v, "ndim", 0) > 0 for v in value)


def stack_fields(u: Array, name: str, dims: int, device: Device | None) -> tuple[Tensor, tuple[int, ...]]:
    remedy = "keep fewer snapshots or points"
    counts = None
    if is_list_of_arrays(u) and len({len(run) for run in u}) > 1:
        counts = tuple(len(run) for run in u)
        for index, run in enumerate(u):
            if run.shape[1:] != u[0].shape[1:] or run.ndim <= dims:
                raise InputError(
                    f"trajectory {index} of {name} has shape {tuple(run.shape)} and trajectory 0 has "
                    f"{tuple(u[0].shape)}; each must be (time, [field,] *space) on one grid"
                )
        check_size((len(u), max(counts), *u[0].shape[1:]), name, remedy)
        runs = [as_tensor(run, name, device, allow_complex=True) for run in u]
        dtype = torch.complex128 if any(run.is_complex() for run in runs) else torch.float64
        u = pad_sequence([run.to(dtype) for run in runs], batch_first=True, padding_value=math.nan)
    check_size(getattr(u, "shape", ()), name, remedy)
    u = as_tensor(u, name, device, allow_complex=True).detach()
    if u.ndim == 1 + dims:
        u = u[None]
    if u.ndim not in (2 + dims, 3 + dims) or not u.numel():
        raise InputError(
            f"{name} has shape {tuple(u.shape)}; expected (trajectory, time, [field,] *space) with {dims} "
            "space axes, one for each entry of length"
        )
    return u, counts or (u.shape[1],) * len(u)


def stack_times(t: Array, counts: tuple[int, ...], device: Device) -> Tensor:
    if is_list_of_arrays(t) and len(t) == len(counts):
        rows = [as_tensor(row, "t", device).reshape(-1) for row in t]
    else:
        t = as_tensor(t, "t", device)
        if t.ndim == 0 and max(counts) > 1:
            raise InputError(f"t is one number; give every time, as in {float(t):g} * np.arange({max(counts)})")
        rows = list(t) if t.ndim == 2 and len(t) == len(counts) and t.shape[1] == max(counts) else [t.reshape(-1)]
    for run, count in enumerate(counts):
        if (found := len(rows[run % len(rows)])) != count:
            raise InputError(
                f"t has {found} times, but trajectory {run} has {count} snapshots; "
                "the axes of u must be (trajectory, time, [field,] *space)"
            )
    for run, row in enumerate(rows):
        wrong = ~row.isfinite() | (torch.diff(row, prepend=row[:1] - math.inf) <= 0)
        if bool(wrong.any()):
            at = int(wrong.nonzero()[0])
            after = f" after {float(row[at - 1]):g}" if at else ""
            falling = len(row) > 1 and bool((torch.diff(row) < 0).all())
            remedy = "reverse u and t along time" if falling else "sort the snapshots and remove repeated ones"
            raise InputError(
                f"times must be finite and increase, but snapshot {at} of trajectory {run} has "
                f"t = {float(row[at]):g}{after}; {remedy}"
            )
    return shared_times(pad_sequence(rows, batch_first=True, padding_value=math.nan).detach())


def shared_times(t: Tensor) -> Tensor:
    return t[0] if bool((t == t[0]).all()) else t


def checked_labels(names: Sequence[str] | None, count: int, stem: str, what: str) -> tuple[str, ...]:
    if names is None:
        return (stem,) if count == 1 else tuple(f"{stem}{i}" for i in range(count))
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"{what} must be {count} different names, got {list(names)}")
    return names
