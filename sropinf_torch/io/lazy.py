"""Trajectories that stay in their files, and are read and checked a block at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..limits import LAZY_VALUES, MAX_VALUES
from ..tensors import to_numpy
from .guessing.domain import Domain
from .guessing.times import Times
from .messages import naming
from .read_options import option
from .runs import Run, Track
from .source import Source
from .values import PROBE_VALUES, is_missing, is_really_complex, repeated_ending, require_finite, without_missing

_AHEAD_BYTES = 2**28


def is_lazy(sources: Sequence[Source], values: int) -> bool:
    """Whether to leave this many values in their files."""
    wish = sources[0].options.lazy
    wanted = values > LAZY_VALUES if wish == "auto" else wish
    return wanted and all(v.grain is not None for source in sources for v in (*source.fields, *source.derivatives))


def find_tracks(source: Source, times: Times, members: range, offset: int) -> tuple[list[Track], list[str]]:
    """Some of the source's members without their missing snapshots, and a line about those."""
    tracks = [Track(source, row, times.rows[row], offset + row, np.array(times.picks[row])) for row in members]
    return without_missing(tracks, source, _missing)


def probe_runs(tracks: Sequence[Track]) -> list[Run]:
    """A few snapshots from all over, to judge the grid and the imaginary part by."""
    source = tracks[0].source
    count = max(PROBE_VALUES // source.snapshot_values, 2)
    runs, chosen = [], tracks[:: math.ceil(len(tracks) / (count // 2))]
    for track in chosen:
        most, grain = count // len(chosen), source.grain("t")
        # Where each snapshot comes with many others, those of one place must do.
        span = min(len(track.t), grain) if grain * source.snapshot_values * most > MAX_VALUES else len(track.t)
        span = min(max(span, most), len(track.t))
        runs.append(track.run(np.arange(span)[:: max((span - 1) // (most - 1), 1)][:most]))
    return runs


def ending(tracks: Sequence[Track]) -> list[str]:
    """`repeated_ending`, for those whose last two snapshots agree at one point."""
    for track in (track for track in tracks if len(track.t) > 3):
        u = _at(track, [size // 2 for size in track.source.shape[3:]]).read(np.arange(-2, 0))
        if np.array_equal(u[0], u[1], equal_nan=True):
            thin = replace(track, source=replace(track.source, derivatives=[]).thinned(PROBE_VALUES // 4))
            if found := repeated_ending([thin.run(np.array([0, -3, -2, -1]))]):
                return found
    return []


def _at(track: Track, point: Sequence[int]) -> Track:
    source = track.source
    cuts = {role: source.points(role)[i : i + 1] for role, i in zip(source.space, point, strict=True)}
    return replace(track, source=replace(source, cuts=cuts))


def _missing(track: Track) -> np.ndarray:
    """The wholly missing snapshots, found at one point. If even that takes a long pass, only those at the ends."""
    source, count, first = track.source, len(track.t), 0
    gone, pencil = np.zeros(count, bool), _at(track, [0] * len(source.space))
    if np.isnan(pencil.read(np.arange(1))).any():
        while is_missing(u := track.read(np.array([first])))[0]:
            gone[first], first = True, first + 1
            if first == count:
                return gone
        pencil = _at(track, [*map(int, np.unravel_index(np.isnan(u[0]).any(0).argmin(), u.shape[2:]))])
    values, touched = source.snapshot_values, math.prod(map(source.grain, source.space))
    is_small = count * len(source) * values <= (MAX_VALUES if source.options.lazy == "auto" else LAZY_VALUES)
    if is_small or 32 * touched <= values:
        suspects = first + np.flatnonzero(is_missing(pencil.read(np.arange(first, count))))
    else:
        tail = takewhile(lambda time: is_missing(pencil.read(np.array([time])))[0], range(count - 1, first, -1))
        suspects = np.arange(count - len(list(tail)), count)
    size = max(LAZY_VALUES // 4 // values, 1)
    for start in range(0, len(suspects), size):
        gone[suspects[start : start + size]] = is_missing(track.read(suspects[start : start + size]))
    return gone


@dataclass(frozen=True)
class Placed:
    """A trajectory, and how it comes onto the grid."""

    track: Track
    domain: Domain
    keep_complex: bool
    order: Sequence[int] | slice  # of its fields


class FileStore:
    """The `Store` of trajectories in files. It keeps no file open."""

    def __init__(self, runs: Sequence[Placed], shape: tuple[int, ...], is_complex: bool) -> None:
        self._runs, self.shape, self.is_complex = runs, shape, is_complex
        self.has_rates = all(run.track.source.derivatives for run in runs)
        mask = runs[0].domain.grid.mask
        self._mask = None if mask is None else to_numpy(mask)
        self._held: dict[bool, tuple[Placed, int, np.ndarray]] = {}  # what was read ahead, and from which time

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        placed = self._runs[run]
        track, options = placed.track, placed.track.source.options
        with naming(track.source.path):
            u = self._values(placed, np.asarray(times), rates)[:, placed.order]
            if self._mask is not None:
                np.copyto(u, 0, where=self._mask)
            with np.errstate(all="ignore"):
                if not np.isfinite(u.sum()):
                    require_finite(track.run(times), track.source, placed.domain)
            if not (placed.keep_complex or rates) and is_really_complex(u, options, expected_real=True):
                raise InputError(
                    f"the field is complex between t = {track.t[times[0]]:g} and {track.t[times[-1]]:g} of trajectory "
                    f"{track.member}, but was taken to be real; set {option('imaginary')} to keep or drop"
                )
        u = np.ascontiguousarray(u if placed.keep_complex else u.real, complex if self.is_complex else float)
        if self._mask is not None:
            np.copyto(u, np.nan, where=self._mask)
        return torch.from_numpy(u.reshape(len(times), *self.shape))

    def _values(self, placed: Placed, times: np.ndarray, rates: bool) -> np.ndarray:
        track = placed.track
        gaps = np.abs(np.diff(track.index[times]))
        if track.source.grain("t") <= (gaps.min() if len(gaps) else 1):
            return track.read(times, rates, placed.domain.index)
        parts = []
        while len(times):
            parts.append(self._from_held(placed, times, rates))
            times = times[len(parts[-1]) :]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _from_held(self, placed: Placed, times: np.ndarray, rates: bool) -> np.ndarray:
        """As many of the first of these times as one read gives. It goes on to the end of their last grain."""
        held = self._held.get(rates)
        if held is None or held[0] is not placed or not 0 <= times[0] - held[1] < len(held[2]):
            held = self._held[rates] = (placed, 0, np.empty(0))  # frees the old values first
            track, first = placed.track, times[0]
            size = _at(track, [0] * len(track.source.space)).read(times[:1], rates, compact=True).itemsize
            most = max(_AHEAD_BYTES // (1 + self.has_rates) // (size * track.source.snapshot_values), 1)
            grains = track.index[first : first + most] // track.source.grain("t")
            stop = first + np.flatnonzero(grains == grains[times[times < first + most][-1] - first])[-1] + 1
            values = track.read(np.arange(first, stop), rates, placed.domain.index, compact=True)
            held = self._held[rates] = (placed, first, values)
        _, first, values = held
        rows = times[times < first + len(values)] - first
        part = values[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else values[rows]
        return part.astype(part.dtype if part.dtype.kind == "c" else float)
