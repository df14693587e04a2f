"""Checks on the values of trajectories: what is missing, blank, repeated or only round-off."""

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from ..errors import InputError, warn
from ..limits import LAZY_VALUES, MAX_VALUES
from ..tensors import evenly
from .messages import printable
from .read_options import ReadOptions, option, remedy_for_gaps
from .trajectories import PROBE_VALUES, Trajectory

# An imaginary part below this share of the real part is round-off.
_NOISE = {np.dtype(np.complex64).itemsize: 1e-5, np.dtype(np.complex128).itemsize: 1e-8}
_GROWN_NOISE = 1e-4  # and so is one below this, if it looks like a solver's
_MASK_SNAPSHOTS = 32  # so many that scattered gaps, even in half of the points, never share a point by chance


def _is_missing(u: np.ndarray) -> np.ndarray:
    """Tell for each snapshot of (time, field, *space) whether a whole field is NaN."""
    return np.isnan(u).all(tuple(range(2, u.ndim))).any(1)


def without_missing(trajectories: Sequence[Trajectory]) -> tuple[list[Trajectory], list[str]]:
    """Leave out wholly missing snapshots, and return a note on them. A failed forecast keeps them, to be refused."""
    if trajectories[0].source.contents.is_forecast:
        return list(trajectories), []
    kept, places, count = [], [], 0
    for trajectory in trajectories:
        if (gone := _missing_snapshots(trajectory)).all():
            raise InputError(
                f"every snapshot of trajectory {trajectory.member} is missing: NaN, fill values or outside a valid "
                "range; leave it out, or correct what marks them"
            )
        if gone.any():
            places.append(trajectory.place(int(gone.argmax())))
            trajectory, count = trajectory[~gone], count + gone.sum()
        kept.append(trajectory)
    return kept, [f"left out {count} snapshot(s) that are wholly missing, the first in {p}" for p in places[:1]]


def _missing_snapshots(trajectory: Trajectory) -> np.ndarray:
    """Find them by following one point through time. If even that takes a long pass, look only at both ends."""
    source, count, first = trajectory.source, len(trajectory), 0
    gone, point = np.zeros(count, bool), trajectory.at()
    if np.isnan(point[:1].read()).any():
        while _is_missing(u := trajectory[[first]].read())[0]:
            gone[first], first = True, first + 1
            if first == count:
                return gone
        point = trajectory.at([*map(int, np.unravel_index(np.isnan(u[0]).any(0).argmin(), u.shape[2:]))])
    values, touched = source.snapshot_values, math.prod(map(source.grain, source.space))
    is_small = count * len(source) * values <= (MAX_VALUES if source.options.lazy == "auto" else LAZY_VALUES)
    if trajectory.loaded or is_small or 32 * touched <= values:
        suspects = first + np.flatnonzero(_is_missing(point[first:].read()))
    else:
        tail = takewhile(lambda time: _is_missing(point[[time]].read())[0], range(count - 1, first, -1))
        suspects = np.arange(count - len(list(tail)), count)
    size = max(LAZY_VALUES // 4 // values, 1)
    for start in range(0, len(suspects), size):
        gone[suspects[start : start + size]] = _is_missing(trajectory[suspects[start : start + size]].read())
    return gone


def blank_snapshots(trajectory: Trajectory) -> np.ndarray:
    """Mark the snapshots that are all zeros or missing. Unless it is loaded, only those at its start are sought."""

    def is_blank(part: Trajectory) -> np.ndarray:
        u = part.read()
        return ~(abs(u) > 0).any(tuple(range(1, u.ndim))) | _is_missing(u)

    if trajectory.loaded:
        return is_blank(trajectory)
    times = range(len(trajectory))
    leading = takewhile(lambda i: is_blank(trajectory.at()[[i]])[0] and is_blank(trajectory[[i]])[0], times)
    return np.array(times) < len(list(leading))


def fixed_mask(sample: Sequence[Trajectory], whole: Sequence[Trajectory]) -> np.ndarray | None:
    """Find the points at which a field is missing in every snapshot of the sample. It takes two snapshots to tell."""
    first = sample[0]
    if not np.isnan(first[:1].read()).any() or (sum(map(len, sample)) < 2 and not first.source.contents.is_forecast):
        return None
    absent = np.all([np.isnan(trajectory.read()).all(0) for trajectory in sample], 0)
    if first.source.options.gaps == "fill" and not whole[0].loaded:
        for time in evenly(len(whole[0]), _MASK_SNAPSHOTS):
            absent &= np.isnan(whole[0][[time]].read()[0])
    mask = absent.any(0)
    return mask if mask.any() and not mask.all() else None


def require_finite(trajectory: Trajectory, values: np.ndarray, rates: bool, mask: np.ndarray | None) -> None:
    """Refuse the first value of a trajectory's field, or its derivative, that is not finite, masked or to be filled."""
    source = trajectory.source
    if (finite := np.isfinite(values) if mask is None else np.isfinite(values) | mask).all():
        return
    absent = np.isnan(values) if mask is None else np.isnan(values) | mask
    is_gap = absent & ~absent.all(tuple(range(2, values.ndim)), keepdims=True)
    if source.options.gaps == "fill" and (finite := finite | is_gap).all():
        return
    time, field, *point = map(int, np.unravel_index(finite.argmin(), values.shape))
    name = source.names[field]
    remedy = remedy_for_gaps() if is_gap[time, field, *point] else "fill or remove that snapshot"
    if rates:
        name, remedy = f"d{name}/dt", f"fill it, or set {option('dudt')} to false"
    elif len(values) > 1 and np.isnan(values[:, field]).all(0)[tuple(point)] and not _is_missing(values)[time]:
        remedy = f"fill that point, which is missing throughout but is not in the grid's mask, or set {option('gaps')}"
        remedy += " to fill"
    place = ", ".join(str(source.points(role)[i]) for role, i in zip(source.space, point, strict=True))
    file = f" of {source.contents.files[trajectory.index[time]]}" if source.contents.files else ""
    raise InputError(
        f"{name} is NaN, infinite or missing in {trajectory.place(time)}, at point {place}{file}; {remedy}"
    )


def warn_of_repeated_ending(trajectories: Sequence[Trajectory]) -> None:
    """Warn if a trajectory that was still changing ends on a copy of the snapshot before."""
    for trajectory in trajectories:
        ending = trajectory.at()[-2:].read()
        if len(trajectory) < 3 or not np.array_equal(ending[0], ending[1], equal_nan=True):
            continue
        thin = trajectory.part(trajectory.source.thinning(PROBE_VALUES // 4))
        first, (earlier, before, last) = thin[:1].read(), thin[-3:].read()
        if np.isnan(last).all() or not np.array_equal(before, last, equal_nan=True):
            continue
        if np.nanmax(abs(before - earlier)) > 1e-4 * np.nanmax(abs(before - first)):
            text = (
                f"the last snapshot, {trajectory.place(-1)}, repeats the one before it, as if it was saved twice. "
                f"To leave it out, set {option('window')} to null,{trajectory.t[-2]:.12g}."
            )
            return warn("repeated_ending", printable(f"{trajectory.source.path}: {text}"))


def is_really_complex(u: np.ndarray, options: ReadOptions, expected_real: bool = False) -> bool:
    """Decide whether to keep the imaginary part of (time, field, *space). Each field is judged by its own size."""
    if u.dtype.kind != "c" or options.imaginary != "auto":
        return u.dtype.kind == "c" and options.imaginary == "keep"
    for field in np.nan_to_num(u).swapaxes(0, 1):
        size, part = np.abs(field.real).max(), field.imag
        noise, largest = _NOISE.get(u.itemsize, 1e-8) * size, np.abs(part).max()
        if largest > _GROWN_NOISE * size or (largest > noise and not expected_real and not _has_grown(part, noise)):
            return True
    return False


def _has_grown(part: np.ndarray, noise: float) -> bool:
    """Tell whether a small imaginary part looks like round-off: it grew from none, or it zigzags along an axis."""
    zigzag = max(np.linalg.norm(np.diff(part, axis=axis)) for axis in range(1, part.ndim))
    return bool(np.abs(part[0]).max() <= noise or zigzag > np.linalg.norm(part))
