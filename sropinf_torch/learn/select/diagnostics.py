"""Measurements of the data that say which remedies may help, and how much of an error a cause accounts for."""

import math

import numpy as np
import torch
from torch import Tensor

from ...model.splits import Split
from ..reduce.align import Aligned
from ..reduce.samples import Samples, pod
from ..reduce.survey import SAMPLE_ROWS
from ..regress.derivatives import DEGREE, differentiate
from ..regress.velocities import runs
from .levels import GOOD, SMALL_RANK
from .validation import projection_errors

_ORDER = 8  # Differences of this order are blind to a field that is well resolved.
_ALIKE = 3.0  # Measures of roughness within this factor of each other count as the same.
_FAINT_NOISE = 1e-9  # Roughness below this is the rounding of the user's solver.
_STARTS = 20  # The end of a transient is sought among this many times.
_RECURRENT = 0.15  # of what varies: a settled field comes back this near to its earlier snapshots


def broken_seam(aligned: Aligned) -> int | None:
    """Return an axis that is rougher where its ends meet than anywhere inside, and so does not look periodic."""
    layout, grid = aligned.template.layout, aligned.template.layout.grid
    axes = {
        axis: length for axis, length in enumerate(grid.length) if length is not None and grid.shape[axis] >= _ORDER
    }

    def bends(fields: Tensor, rows: slice) -> Tensor:
        u, found = layout.centre(fields), []
        for axis, length in axes.items():
            line, x = u.movedim(axis - len(grid.shape), -1), grid.x[axis]
            slope = (line.roll(-1, -1) - line) / torch.diff(x, append=x[:1] + length)
            found.append((slope - slope.roll(1, -1)).square().flatten(1, -2).mean(1))
        return torch.cat(found, 1)

    if not axes:
        return None
    table = aligned.survey.sample().reader.scan("checking the ends", bends).mean(0).sqrt()
    for axis, bend in zip(axes, table.split([grid.shape[axis] for axis in axes]), strict=True):
        if bool(torch.maximum(bend[0], bend[-1]) > _ALIKE * bend[1:-1].max()):
            return axis
    return None


def noise_levels(aligned: Aligned) -> tuple[float, float]:
    """Return the roughness in time and in space, each as the relative level of white noise that would give it.

    Noise is rough in both. Coarse sampling is rough in one.
    """
    if min(aligned.data.counts) <= 2 * _ORDER:
        return 0.0, 0.0
    size = _thinned(aligned.energy).mean()
    return float((_rough_in_time(aligned) / size).sqrt()), float((_rough_in_space(aligned) / size).sqrt())


def _rough_in_time(aligned: Aligned) -> Tensor:
    counts, misses = aligned.data.counts, []
    parts = zip(
        aligned.data.timetable.times, aligned.coordinates.split(counts), aligned.lost.split(counts), strict=True
    )
    for t, part, lost in parts:
        # Divided differences, which vanish on polynomials at uneven times too.
        times = t[: len(part)].unfold(0, _ORDER + 1, 1)
        gaps = (times[:, :, None] - times[:, None]) / (times[:, -1] - times[:, 0])[:, None, None]
        stencil = 1 / (gaps + torch.eye(_ORDER + 1, dtype=t.dtype, device=t.device)).prod(-1)
        stencil = stencil / stencil.norm(dim=1, keepdim=True)
        miss = sum((stencil[:, i, None] * part[i : i + len(times)] for i in range(_ORDER + 1)), t.new_zeros(()))
        # What hundreds of coordinates could not hold counts as white.
        misses.append(miss.square().sum(1) + (stencil.square() * lost.unfold(0, _ORDER + 1, 1)).sum(1))
    return torch.cat(misses).median()


def _rough_in_space(aligned: Aligned) -> Tensor:
    layout = aligned.template.layout
    if layout.grid.positions is not None:  # neighbours in a list need not be near one another
        return aligned.energy.new_zeros(())

    def roughness(fields: Tensor, rows: slice) -> Tensor:
        known = layout.centre(fields).masked_fill(layout.grid.weights == 0, math.nan)  # a mask's edge is no roughness
        return torch.diff(known, n=min(_ORDER, known.shape[-1] - 1)).square().flatten(1).nanmean(1)

    found = aligned.survey.sample().reader.scan("measuring the noise", roughness).median().nan_to_num()
    return found * layout.channel_shape[0] / math.comb(2 * _ORDER, _ORDER)


def white_noise(aligned: Aligned) -> float:
    """Return the relative level of white noise, which is 0 unless the data is as rough in time as in space."""
    low, high = sorted(noise_levels(aligned))
    return low if high < _ALIKE * low else 0.0


def smoothings(aligned: Aligned) -> list[bool]:
    """Return whether to smooth in time. Where the data leaves that open, return both, for validation to decide."""
    if aligned.data.store.has_rates:
        return [False]
    in_time, in_space = noise_levels(aligned)
    spread = max(in_time, in_space) / max(min(in_time, in_space), math.ulp(0))
    if in_time > GOOD / 10:
        return [True] if spread < 2 else [False, True]
    return [False, True] if in_time > _FAINT_NOISE and spread < 10 else [False]


def derivative_doubt(samples: Samples) -> float:
    """Return how far the velocities move when the spline's degree drops, relative to their size."""
    shift = samples.aligned.shift
    speeds = samples.aligned.stiffness.diagonal(dim1=1, dim2=2).mean(0).sqrt()  # turns a shift into a change of u
    change = size = 0.0
    for t, y in runs(samples.data, torch.cat([samples.a, shift * speeds], 1), samples.data.timetable.valid):
        fine = differentiate(t, y)
        change += np.square(fine - differentiate(t, y, max(1, min(DEGREE, len(t) - 1) - 2))).sum()
        size += np.square(fine).sum() + 1e-12 * np.square(y).sum() / (t[-1] - t[0]) ** 2
    return math.sqrt(change / size)


def step_size(samples: Samples) -> float:
    """Return how far the shape moves between snapshots, relative to its size, and at most 1."""
    steps = torch.cat([torch.diff(run, dim=0) for run in samples.a.split(samples.data.counts)])
    return min(1.0, float(steps.norm() / samples.a.norm()))


def nearest_singularity(samples: Samples) -> tuple[float, int, float]:
    """Return the least size of S(a), relative to its usual size, and the trajectory and time that have it."""
    if not samples.template.shifts:
        return math.inf, 0, math.nan
    s = torch.einsum("mj,kji->mik", samples.a, samples.transport[..., samples.rank :])
    smallest, table = torch.linalg.svdvals(s)[:, -1] / samples.energy.sqrt(), samples.data.timetable
    margin, row = (smallest / smallest.square().mean().sqrt()).nan_to_num().min(0)
    run, time = table.valid.nonzero()[row].tolist()
    return float(margin), run, float(table.times[run, time])


def validation_floor(aligned: Aligned, splits: list[Split], rank: int) -> float:
    """Return the mean error of projecting the snapshots that validate onto `rank` modes of those that are fitted."""
    valid = aligned.data.timetable.valid
    return float(torch.cat([projection_errors(pod(aligned, rank, s.fit[valid])[0], s) for s in splits]).mean())


def missed_by_small_basis(aligned: Aligned) -> float:
    """Return the share of what varies that the mean and `SMALL_RANK` modes cannot hold."""
    return _missed(_thinned(aligned.coordinates), aligned.travels, SMALL_RANK)


def settling_time(aligned: Aligned) -> float | None:
    """Return a time from which the field repeats itself in a few shapes, if the whole record needs many more."""
    table, rows, travels = aligned.data.timetable, _thinned(aligned.coordinates), aligned.travels
    t, first, last = _thinned(table.times[table.valid]), float(table.times[:, 0].min()), float(table.times[:, -1].min())
    if last <= first:
        return None

    def missed(start: float) -> float:
        return _missed(rows[t >= start], travels, SMALL_RANK // 2)

    def repeats(start: float) -> bool:
        """Any short piece of a smooth record has few shapes, but only a settled one comes back to them."""
        middle = (start + last) / 2
        before, after = rows[(t >= start) & (t <= middle)], rows[t >= (middle + last) / 2]
        if len(before) < SMALL_RANK or not len(after):
            return False
        near = _RECURRENT * _variation(rows[t >= start], False) + 10 * GOOD * _variation(rows[t >= start], travels)
        return float(torch.cdist(after, before).amin(1).median()) < near

    digits = 2 - math.floor(math.log10(last - first))  # The user is to type this time.
    starts = [round(first + (last - first) * step / _STARTS, digits) for step in range(1, _STARTS - 2)]
    misses = {start: missed(start) for start in starts if repeats(start)}
    enough = min(missed(first) / 10, _ALIKE * min(misses.values(), default=0.0) + GOOD)
    return next((start for start, value in misses.items() if value < enough), None)


def _thinned(rows: Tensor) -> Tensor:
    return rows[:: len(rows) // SAMPLE_ROWS + 1]


def _variation(rows: Tensor, travels: bool) -> float:
    """The RMS of what varies in time, which is all of a field that travels."""
    return float((rows if travels else rows - rows.mean(0)).norm()) / len(rows) ** 0.5


def _missed(rows: Tensor, travels: bool, rank: int) -> float:
    """Return what the mean and so many modes miss, relative to what varies."""
    rest = float(torch.linalg.svdvals(rows - rows.mean(0))[rank:].norm()) / len(rows) ** 0.5
    return rest and rest / _variation(rows, travels)
