"""Checks on the values of trajectories: what is missing, repeated or only round-off."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from .guessing.domain import Domain
from .read_options import ReadOptions, option
from .runs import Run, Track
from .source import Source

R = TypeVar("R", Run, Track)

PROBE_VALUES = 2**22  # the grid is judged on about this many values
# An imaginary part below this share of the real part is round-off.
_NOISE = {np.dtype(np.complex64).itemsize: 1e-5, np.dtype(np.complex128).itemsize: 1e-8}
_GROWN_NOISE = 1e-4  # and so is one below this, if it looks like a solver's


def is_missing(u: np.ndarray) -> np.ndarray:
    """For each snapshot of (time, field, *space), whether a whole field is NaN."""
    corner: Any = (..., *[0] * (u.ndim - 2))  # where the first point is there, no need to look further
    missing: Any = np.isnan(u[corner])
    missing[missing] = np.isnan(u[missing]).all(tuple(range(1, u.ndim - 1)))
    return missing.any(1)


def without_missing(
    runs: Sequence[R], source: Source, find: Callable[[Any], np.ndarray] = lambda run: is_missing(run.u)
) -> tuple[list[R], list[str]]:
    """Leave out wholly missing snapshots, with a line about them. Those of a failed forecast stay, to be refused."""
    gone = [find(run) for run in runs]
    if source.contents.is_forecast or not any(times.any() for times in gone):
        return list(runs), []
    for run, times in zip(runs, gone, strict=True):
        if times.all():
            raise InputError(
                f"every snapshot of trajectory {run.member} is missing: NaN, fill values or outside a valid range; "
                "leave it out, or correct what marks them"
            )
    first = next(_place(run, int(times.argmax())) for run, times in zip(runs, gone, strict=True) if times.any())
    note = f"left out {sum(map(np.sum, gone))} snapshot(s) that are wholly missing, the first in {first}"
    return [run.keeping(~times) if times.any() else run for run, times in zip(runs, gone, strict=True)], [note]


def fixed_mask(runs: Sequence[Run], source: Source) -> np.ndarray | None:
    """The points at which a field is missing in every snapshot, of which it takes two to tell."""
    if not np.isnan(runs[0].u[0]).any() or (sum(len(run.u) for run in runs) < 2 and not source.contents.is_forecast):
        return None
    mask = np.all([np.isnan(run.u).all(0) for run in runs], 0).any(0)
    return mask if mask.any() and not mask.all() else None


def require_finite(run: Run, source: Source, domain: Domain) -> None:
    """Check a trajectory as the file has it. Anything may stand on the grid's mask."""
    for values, form in ((run.u, "{}"), (run.dudt, "d{}/dt")):
        if values is None or (finite := np.isfinite(values) | domain.mask).all():
            continue
        time, field, *point = map(int, np.unravel_index(finite.argmin(), values.shape))
        remedy = "fill or remove that snapshot"
        if values is run.dudt:
            remedy = f"fill it, or set {option('dudt')} to false"
        elif len(values) > 1 and np.isnan(values[:, field]).all(0)[tuple(point)] and not is_missing(values)[time]:
            remedy = "fill that point, which is missing throughout but is not in the grid's mask"
        place = ", ".join(str(source.points(role)[i]) for role, i in zip(source.space, point, strict=True))
        file = f" of {source.contents.files[run.index[time]]}" if source.contents.files else ""
        raise InputError(
            f"{form.format(source.names[field])} is NaN, infinite or missing in {_place(run, time)}, "
            f"at point {place}{file}; {remedy}"
        )


def repeated_ending(runs: Sequence[Run]) -> list[str]:
    """A warning if a trajectory that was still changing ends on a copy of the snapshot before."""
    for run in runs:
        if run.t is None or len(run.u) < 3 or not np.array_equal(run.u[-1], run.u[-2], equal_nan=True):
            continue
        if np.nanmax(abs(run.u[-2] - run.u[-3])) > 1e-4 * np.nanmax(abs(run.u[-2] - run.u[0])):
            return [
                f"the last snapshot, {_place(run, -1)}, repeats the one before it, as if it was saved twice. "
                f"To leave it out, set {option('window')} to null,{run.t[-2]:.12g}."
            ]
    return []


def is_really_complex(u: np.ndarray, options: ReadOptions, expected_real: bool = False) -> bool:
    """Whether the imaginary part of (time, field, *space) is to be kept. Each field is judged against its own size."""
    if u.dtype.kind != "c" or options.imaginary != "auto":
        return u.dtype.kind == "c" and options.imaginary == "keep"
    for field in np.nan_to_num(u).swapaxes(0, 1):
        size, part = np.abs(field.real).max(), field.imag
        noise, largest = _NOISE.get(u.itemsize, 1e-8) * size, np.abs(part).max()
        if largest > _GROWN_NOISE * size or (largest > noise and not expected_real and not _has_grown(part, noise)):
            return True
    return False


def _has_grown(part: np.ndarray, noise: float) -> bool:
    """Whether a small imaginary part looks like round-off: it grew from none, or it zigzags from point to point."""
    zigzag = max(np.linalg.norm(np.diff(part, axis=axis)) for axis in range(1, part.ndim))
    return bool(np.abs(part[0]).max() <= noise or zigzag > np.linalg.norm(part))


def _place(run: Run | Track, time: int) -> str:
    if run.t is None:
        return f"state {run.member}"
    return f"trajectory {run.member}, snapshot {run.index[time]} (t = {run.t[time]:g})"
