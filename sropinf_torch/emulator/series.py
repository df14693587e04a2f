"""The training data in an emulator's coordinates, at even times. Only this module reads the fields."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..limits import check_size
from ..model.parameters import ParameterRange, parameter_rows
from ..space.grid import Grid
from ..space.layout import Layout
from ..space.snapshots import Snapshots, blocks, read_rows, sample_rows
from ..tensors import to_numpy
from .basis import WaveBasis
from .lattice import NODES, lattice_of, usual_step
from .options import MAX_MODES

FEWEST_SNAPSHOTS = 6  # The earliest fold then has two steps to fit, and the latest has one to score.
MAX_SNAPSHOT_VALUES = 2**20  # The basis holds dozens of snapshots' worth.
_COORDINATES = 2**24  # of all snapshots together, which take 256 MB; past that the weakest waves are left out
MAX_SNAPSHOTS = _COORDINATES // MAX_MODES
_EVEN = 1e-3  # Spacings this alike are even, but for the digits that a file kept.
_SAMPLE_ROWS, _SAMPLE_VALUES = 512, 2**25  # The basis comes from this many snapshots or values at most.
_FEW_MODES = 4  # Modes give way to waves down to this many for each.
_ROUNDING = 1e-11  # A wave or a mode this weak, against the fluctuation, holds only rounding error.


def obstacle(data: Snapshots) -> str | None:
    """Say why no emulator can be learned from this data, with the remedy. Return None if one can."""
    if (values := math.prod(data.store.shape)) > MAX_SNAPSHOT_VALUES:
        return f"an emulator takes at most {MAX_SNAPSHOT_VALUES:,} values in a snapshot, not {values:,}; use fit"
    if sum(data.counts) > MAX_SNAPSHOTS:
        return f"an emulator takes at most {MAX_SNAPSHOTS:,} snapshots; take a window or a stride"
    if min(data.counts) < 2 or max(data.counts) < (FEWEST_SNAPSHOTS if len(data) == 1 else 2):
        return f"an emulator needs {FEWEST_SNAPSHOTS} snapshots of one run, or 2 of each of several; add some"
    return None


@dataclass(frozen=True)
class Series:
    """All runs at even times, one after another. Each field is divided by the RMS of its fluctuation."""

    basis: WaveBasis
    origin: Tensor  # (channel, *space): what was taken away first, which no shift along `basis.dims` changes
    step: float
    z: Tensor  # (point, wave, mode), and 0 in gaps
    outside: Tensor  # (point,): the energy that the basis misses
    theta: Tensor  # (point, 1 + p): the parameters' affine terms
    run: np.ndarray  # (point,)
    t: np.ndarray  # (point,)
    is_known: np.ndarray  # (point,): false in a gap
    interpolation_error: float  # an estimate of its RMS, which is 0 for even times

    @classmethod
    def of(cls, data: Snapshots, layout: Layout, time_mean: Tensor, dims: tuple[int, ...]) -> "Series":
        """Read the data in the basis that has waves along these dimensions."""
        times = [to_numpy(t[:count]) for t, count in zip(data.timetable.times, data.counts, strict=True)]
        step, trained = usual_step(times), ParameterRange.of(data)
        points = sum(round((t[-1] - t[0]) / step) + 1 for t in times)
        check_size([points], "the list of even times", "cut the record into runs at its long gaps", 2 * MAX_SNAPSHOTS)
        origin = layout.pack(time_mean)
        origin = origin.mean(dims, keepdim=True).expand_as(origin) if dims else origin
        lattices = [lattice_of(t, step) for t in times]
        basis = _basis(data, layout, dims, origin, sum(len(lattice.t) for lattice in lattices))
        z, outside = [], []
        for run, some in blocks(data):
            u = layout.pack(data.read(run, some)) - origin
            z.append(basis.project(u))
            outside.append(layout.energy(u - basis.expand(z[-1])))
        by_row = (torch.cat(z), torch.cat(outside), trained.affine(parameter_rows(data)))
        even = [
            torch.cat([own.sample(part) for own, part in zip(lattices, values.split(data.counts), strict=True)])
            for values in by_row
        ]
        runs = np.repeat(np.arange(len(data)), [len(lattice.t) for lattice in lattices])
        t, is_known = (np.concatenate([lattice[i] for lattice in lattices]) for i in (0, 1))
        known = torch.as_tensor(is_known, device=origin.device)[:, None, None]
        pairs = zip(times, by_row[0].split(data.counts), strict=True)
        cruder = torch.cat([lattice_of(own, step, NODES - 2).sample(part) for own, part in pairs])
        doubt = float(((even[0] - cruder) * known).abs().square().sum((1, 2)).mean().sqrt())
        return cls(basis, origin, step, even[0] * known, even[1].abs(), even[2], runs, t, is_known, doubt)

    @cached_property
    def streak(self) -> np.ndarray:
        """(point,): how many known snapshots of one run end at each point."""
        index = np.arange(len(self.t))
        before = np.where(self.is_known, np.searchsorted(self.run, self.run) - 1, index)
        return index - np.maximum.accumulate(before)

    def ends(self, points: np.ndarray) -> np.ndarray:
        """Return the index after the last point of each of these points' runs."""
        return np.searchsorted(self.run, self.run[points], "right")

    def among(self, data: Snapshots, marked: Tensor) -> np.ndarray:
        """Tell which points are known, and lie nearest to a snapshot that `marked` (trajectory, time) marks."""
        runs = zip(to_numpy(data.timetable.times), to_numpy(marked), data.counts, strict=True)
        nearest = [
            marks[np.searchsorted((t[1:count] + t[: count - 1]) / 2, self.t[self.run == run])]
            for run, (t, marks, count) in enumerate(runs)
        ]
        return self.is_known & np.concatenate(nearest)


def wave_axes(grid: Grid, basis: str, has_rank: bool) -> list[tuple[int, ...]]:
    """Return the choices of dimensions to take waves along, the likeliest first. With none, the basis is POD's.

    A structure that moves into new ground soon leaves the span of any modes, but never that of the waves. So they are
    worth trying along any even axis, although one with ends is not periodic.
    """
    axes = [] if grid.mask is not None or grid.positions is not None else list(enumerate(grid.x, -len(grid.x)))
    even = tuple(dim for dim, x in axes if float(x.diff().max() / x.diff().min()) < 1 + _EVEN)
    periodic = tuple(dim for dim in even if grid.length[dim] is not None)
    choices: list[tuple[int, ...]] = (
        [()] if basis == "modes" else [dims for dims in dict.fromkeys([periodic, even]) if dims or basis == "auto"]
    )
    if has_rank and not (choices := [dims for dims in choices if len(dims) < len(grid.shape)]) and basis != "auto":
        raise InputError("wavenumbers along every axis leave no modes to count; leave rank to auto, or basis")
    if not choices and basis != "auto":
        raise InputError("wavenumbers need an axis with evenly spaced points, and no mask; set basis to modes or auto")
    return choices or [()]


def scaled_layout(data: Snapshots) -> tuple[Layout, Tensor]:
    """Return the layout that scales each field by its fluctuation, and the time mean, from one pass."""
    plain, rows = Layout.of(data, [1.0] * len(data.field_names)), sum(data.counts)
    first = plain.pack(data.read(0, [0]))[0]  # Sums about a snapshot lose nothing to a large offset.
    total, squares = torch.zeros_like(first), torch.zeros_like(first)
    for block in blocks(data):
        change = plain.pack(data.read(*block)) - first
        total, squares = total + change.sum(0), squares + change.square().sum(0)
    variance = (squares / rows - (total / rows).square()).clamp(min=0).flatten(1) @ data.grid.weights.flatten()
    rms = variance.view(-1, len(data.field_names)).sum(0).sqrt()
    if not bool(rms.any()):
        raise InputError("nothing in this data changes in time, so there is nothing to emulate; use any snapshot")
    return Layout.of(data, torch.where(rms > 0, rms, 1.0)), plain.unpack(first + total / rows)


def _basis(data: Snapshots, layout: Layout, dims: tuple[int, ...], origin: Tensor, points: int) -> WaveBasis:
    """Return the waves and modes that hold a sample of the snapshots, as far as `points` of them fit in memory."""
    basis = WaveBasis(layout, dims, torch.zeros(1, dtype=torch.long, device=origin.device), None)
    basis = WaveBasis(layout, dims, torch.arange(basis.wave_count, device=origin.device), None)
    spectra = basis.spectra(layout.pack(read_rows(data, sample_rows(data, _SAMPLE_ROWS, _SAMPLE_VALUES))) - origin)
    power = spectra.abs().square().sum(-1).mean(0)
    power[0] = math.inf  # The first wave holds the mean, and is always kept.
    needed, has_modes = int((power > _ROUNDING**2).sum()), len(dims) < len(layout.grid.shape)
    count = spectra.shape[-1]
    if has_modes:
        count = min(count, len(spectra), MAX_MODES, max(_FEW_MODES, _COORDINATES // (points * needed)))
    waves = power.topk(max(1, min(needed, _COORDINATES // (points * count)))).indices.sort().values
    return WaveBasis(layout, dims, waves, leading_modes(spectra[:, waves], count) if has_modes else None)


def leading_modes(z: Tensor, count: int) -> Tensor:
    """Return (wave, mode, value): each wave's POD modes of the rows z (row, wave, value), but for rounding error."""
    modes, sizes, _ = torch.linalg.svd(z.permute(1, 2, 0), full_matrices=False)
    held = int((sizes > _ROUNDING * math.sqrt(len(z))).sum(1).max())
    return modes[..., : max(1, min(count, held))].mT.contiguous()
