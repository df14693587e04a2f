"""The first pass: the sizes and means of the data, which settle its offsets, scales and rounding error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError, warn
from ...space.layout import Layout
from ...space.snapshots import Snapshots, has_blanks, picked, sample_rows
from ...tensors import Array
from .team import Reader

SAMPLE_ROWS = 512  # enough for an average
_FEWEST_ROWS = 16


@dataclass(frozen=True)
class Survey:
    reader: Reader
    levels: Tensor  # (row, channel): the spatial means, in the fields' units
    variances: Tensor  # (row, channel): about those
    mean: Tensor  # ([field,] *space): of all snapshots, where they stand
    precision: float  # bounds the relative rounding error. Values that single precision holds were stored in it.

    @property
    def data(self) -> Snapshots:
        return self.reader.data

    @property
    def level(self) -> Tensor:
        """(channel,): the mean over space and time, which is exact for a constant field."""
        return self.levels[0] + (self.levels - self.levels[0]).mean(0)

    @property
    def mean_dominates(self) -> bool:
        """Whether a field's mean is larger than its spread about that mean."""
        return bool((self.level.square() > (self.variances + (self.levels - self.level).square()).mean(0)).any())

    def layout(self, scales: Array, offsets: Tensor | None = None) -> Layout:
        """Return what `Layout.of` would, without reading the data again."""
        if scales is None and (count := len(self.data.field_names)) > 1:
            squares = self.variances + (self.levels if offsets is None else self.levels - offsets).square()
            rms = squares.mean(0).reshape(-1, count).sum(0).sqrt()
            scales = torch.where(rms > 0, rms, 1.0)
        return Layout.of(self.data, scales, offsets)

    def energy(self, layout: Layout, centred: bool) -> Tensor:
        """(row,): the squared norm of the layout's channels, with or without its offsets taken away."""
        missing = (0, layout.channel_shape[0] - self.levels.shape[1])  # real data for a complex model
        levels, variances = (torch.nn.functional.pad(x, missing) for x in (self.levels, self.variances))
        levels = levels - levels.new_tensor(layout.offsets) if centred and layout.offsets else levels
        return (variances + levels.square()) @ levels.new_tensor(layout.scales * (1 + layout.is_complex)) ** -2

    def rounding(self, layout: Layout) -> float:
        """A bound on the RMS of the channels' rounding errors."""
        return self.precision * float(self.energy(layout, centred=False).mean().sqrt())

    def part(self, keep: Tensor) -> "Survey":
        """Return the survey of the snapshots that `keep` (trajectory, time) marks. The mean stays that of all."""
        runs, rows = keep.any(1).nonzero()[:, 0], keep[self.data.timetable.valid]
        reader = replace(self.reader, data=picked(self.data, runs.tolist(), keep[runs]))
        return replace(self, reader=reader, levels=self.levels[rows], variances=self.variances[rows])

    def at(self, rows: Sequence[int] | Tensor) -> "Survey":
        table = self.data.timetable
        return self.part(table.valid & torch.isin(table.row_index, torch.as_tensor(rows, device=table.t.device)))

    def sample(self, values: int = 2**24) -> "Survey":
        """Return the survey of evenly spread snapshots, with about that many values at most."""
        values = max(values, _FEWEST_ROWS * math.prod(self.data.store.shape))
        return self.at(sample_rows(self.data, SAMPLE_ROWS, values).tolist())


def checked_data(data: Any, name: str = "data") -> Snapshots:
    if not isinstance(data, Snapshots):
        raise InputError(f"{name} must be Snapshots, not {type(data).__name__}; use Snapshots(u, t, length=L)")
    return data


def survey_of(reader: Reader, without_flat: bool = False) -> Survey:
    """Measure the data, leaving out snapshots of zeros, and with `without_flat` any that are uniform in space."""
    whole, data = measured(reader), reader.data
    valid, rows = data.timetable.valid, data.timetable.row_index
    keep = valid & (whole.variances > 0).any(1)[rows]
    if not (without_flat and data.grid.periods and _has_flat(data, keep)):
        keep |= valid & (whole.levels != 0).any(1)[rows]
        if not has_blanks(data, keep):
            return whole
    plain, gone = _plain(data), whole.levels[~keep[valid]]
    flat = plain.unpack(gone.mean(0).view(-1, *[1] * len(data.grid.shape)).expand(plain.channel_shape))
    return replace(whole.part(keep), mean=whole.mean + (whole.mean - flat) * (len(gone) / int(keep.sum())))


def measured(reader: Reader) -> Survey:
    """Measure every snapshot, in one pass."""
    plain, weights = _plain(reader.data), reader.data.grid.weights.flatten()
    inside = int(weights.argmax())
    sums: list[Tensor] = []  # this process's first snapshot, and the sum of the differences from it
    single = True

    def moments(fields: Tensor, rows: slice) -> Tensor:
        nonlocal single
        u = plain.pack(fields).flatten(2)
        if not sums:
            sums.extend([u[0].clone(), torch.zeros_like(u[0])])
        sums[1] += (u - sums[0]).sum(0)
        single = single and bool((u.float() == u).all())
        # Measured from one of its own values, a flat field has no variance at all.
        change = u - u[..., inside, None]
        level = change @ weights
        variance = (change.square_() @ weights - level.square()).clamp(min=0)
        return torch.stack([u[..., inside] + level, variance], 1)

    def own_mean() -> list[Tensor]:
        count = reader.share.stop - reader.share.start
        return sums and [sums[0] + sums[1] / count, weights.new_tensor(count)]

    levels, variances = reader.scan("measuring the data", moments).unbind(1)
    mean = reader.team.reduce(own_mean, lambda a, b: [a[0].lerp(b[0], b[1] / (a[1] + b[1])), a[1] + b[1]])[0]
    precision = 2.0**-24 if all(reader.team.gather(single)) else 2.0**-51
    return Survey(reader, levels, variances, plain.unpack(mean.view(plain.channel_shape)), precision)


def _plain(data: Snapshots) -> Layout:
    return Layout.of(data, [1.0] * len(data.field_names))


def _has_flat(data: Snapshots, keep: Tensor) -> bool:
    """Whether there are flat snapshots to leave out. A run that is flat throughout is meant to be."""
    flat = (data.timetable.valid & ~keep).nonzero().tolist()
    if not flat or not bool(keep.any(1).all()):
        return False
    warn(
        "snapshots_left_out",
        f"left out {len(flat)} snapshot(s) that are flat or all zeros and so have no phase, the first in trajectory "
        f"{flat[0][0]} at t = {float(data.timetable.times[tuple(flat[0])]):g}. "
        f"Remove them from the data to silence this.",
    )
    return True
