"""Measurements of the data that explain why a fit is poor. `verdict.py` puts them into words."""

import math

import numpy as np
import torch
from torch import Tensor

from ..reduce.align import Aligned
from ..reduce.compress import directions
from ..reduce.samples import Samples
from ..reduce.survey import SAMPLE_ROWS
from ..regress.derivatives import differentiate
from ..regress.velocities import runs

_ORDER = 8  # of the differences that show roughness
_SETTLED_MODES = 6
_SETTLED_SNAPSHOTS = 20


def broken_seam(aligned: Aligned) -> int | None:
    """An axis that is not periodic. A periodic field is no rougher across the seam than at its roughest inside."""
    layout, grid = aligned.template.layout, aligned.template.layout.grid
    axes = {axis: length for axis, length in enumerate(grid.length) if length is not None and grid.shape[axis] >= 8}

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
        if bool(torch.maximum(bend[0], bend[-1]) > 3 * bend[1:-1].max()):
            return axis
    return None


def noise_levels(aligned: Aligned) -> tuple[float, float]:
    """Roughness in time and in space, each as the share of the field's RMS that white noise would need to give it.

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
        # What found no room among hundreds of coordinates counts as white.
        misses.append(miss.square().sum(1) + (stencil.square() * lost.unfold(0, _ORDER + 1, 1)).sum(1))
    return torch.cat(misses).median()


def _rough_in_space(aligned: Aligned) -> Tensor:
    layout = aligned.template.layout

    def roughness(fields: Tensor, rows: slice) -> Tensor:
        known = layout.centre(fields).masked_fill(layout.grid.weights == 0, math.nan)  # a mask's edge is no roughness
        return torch.diff(known, n=min(_ORDER, known.shape[-1] - 1)).square().flatten(1).nanmean(1)

    found = aligned.survey.sample().reader.scan("measuring the noise", roughness).median().nan_to_num()
    return found * layout.channel_shape[0] / math.comb(2 * _ORDER, _ORDER)


def smoothings(aligned: Aligned) -> list[bool]:
    """Whether to smooth. Where the data leaves that open, validation decides."""
    if aligned.data.store.has_rates:
        return [False]
    in_time, in_space = noise_levels(aligned)
    if in_time > 1e-4 and 0.5 < in_space / in_time < 2:
        return [True]
    return [False, True] if in_time > 1e-4 or (in_time > 1e-9 and 0.1 < in_space / in_time < 10) else [False]


def derivative_doubt(samples: Samples) -> float:
    """How far the velocities move when the spline's degree drops, relative to their size."""
    shift = samples.aligned.shift
    speeds = samples.aligned.stiffness.diagonal(dim1=1, dim2=2).mean(0).sqrt()  # turns a shift into a change of u
    change = size = 0.0
    for t, y in runs(samples.data, torch.cat([samples.a, shift * speeds], 1), samples.data.timetable.valid):
        fine = differentiate(t, y)
        change += np.square(fine - differentiate(t, y, max(1, min(5, len(t) - 3)))).sum()
        size += np.square(fine).sum() + 1e-12 * np.square(y).sum() / (t[-1] - t[0]) ** 2
    return math.sqrt(change / size)


def slice_margins(samples: Samples) -> Tensor:
    """(row,): the smallest singular value of S(a) over the field's size, against its typical value."""
    s = torch.einsum("mj,kji->mik", samples.a, samples.transport[..., samples.rank :])
    smallest = torch.linalg.svdvals(s)[:, -1] / samples.energy.sqrt()
    return smallest / smallest.square().mean().sqrt()


def novelty(aligned: Aligned) -> float:
    """How much of the last 30% of each run is missed by 40 modes of the time before."""
    early = aligned.data.timetable.until(0.7)[aligned.data.timetable.valid]
    if bool(early.all()):
        return 0.0
    modes, later = directions(_thinned(aligned.coordinates[early]))[1][:40], aligned.coordinates[~early]
    missed = (later - later @ modes.T @ modes).square().sum() + aligned.lost[~early].sum()
    return float((missed / aligned.energy[~early].sum()).sqrt())


def shapes_needed(aligned: Aligned) -> int:
    """How many modes, beside the mean, hold 99% of what varies."""
    return int((_misses(_thinned(aligned.coordinates), aligned.travels) > 0.1).sum())


def settling_time(aligned: Aligned) -> float | None:
    """A time from which the field repeats itself in a few shapes, if the whole record needs many more."""
    data, rows, travels = aligned.data, _thinned(aligned.coordinates), aligned.travels
    t = _thinned(data.timetable.times[data.timetable.valid])
    first, last = float(data.timetable.times[:, 0].min()), float(data.timetable.times[:, -1].min())
    if len(rows) < _SETTLED_SNAPSHOTS or last <= first:
        return None

    def miss(start: float) -> float:
        return float(_misses(rows[t >= start], travels)[_SETTLED_MODES:][:1].sum())

    def repeats(start: float) -> bool:
        """Any short piece of a smooth record has few shapes, but only a settled one comes back to them."""
        before, after = rows[(t >= start) & (t <= (start + last) / 2)], rows[t >= (start + 3 * last) / 4]
        if len(before) < _SETTLED_SNAPSHOTS / 2 or not len(after):
            return False
        near = 0.15 * _variation(rows[t >= start], False) + 0.01 * _variation(rows[t >= start], travels)
        return float(torch.cdist(after, before).amin(1).median()) < near

    digits = 2 - math.floor(math.log10(last - first))
    starts = [round(first + (last - first) * step / 20, digits) for step in range(1, 18)]
    misses = {start: miss(start) for start in starts if repeats(start)}
    enough = min(0.1 * miss(first), 3 * min(misses.values(), default=0.0) + 1e-3)
    return next((start for start, value in misses.items() if value < enough), None)


def _thinned(rows: Tensor) -> Tensor:
    return rows[:: len(rows) // SAMPLE_ROWS + 1]


def _variation(rows: Tensor, travels: bool) -> float:
    """The RMS of what varies in time, which is all of a field that travels."""
    return float((rows if travels else rows - rows.mean(0)).norm()) / len(rows) ** 0.5


def _misses(rows: Tensor, travels: bool) -> Tensor:
    """What the mean and 0, 1, 2, ... modes miss, relative to what varies."""
    energies = torch.linalg.svdvals(rows - rows.mean(0)).square() / len(rows)
    return energies.flip(0).cumsum(0).flip(0).sqrt() / _variation(rows, travels)
