"""The trajectories of a file, whose values are either loaded at once or read when they are needed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from ..limits import LAZY_VALUES, MAX_VALUES
from .guessing.times import Times
from .source import Source
from .strides import Index

PROBE_VALUES = 2**22  # the grid is judged on about this many values


@dataclass(frozen=True)
class Trajectory:
    source: Source
    row: int  # its number in the source
    member: int  # its number among all the trajectories that are read together
    t: np.ndarray
    index: np.ndarray  # the numbers of its snapshots in the file
    loaded: tuple[np.ndarray, ...] = ()  # the field and any time derivative, once they are in memory

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, times: slice | list[int] | np.ndarray) -> "Trajectory":
        """Keep only some of the snapshots."""
        return replace(self, t=self.t[times], index=self.index[times], loaded=tuple(v[times] for v in self.loaded))

    def part(self, index: Index) -> "Trajectory":
        """Keep only a part of each space axis."""
        return replace(self, source=self.source.part(index), loaded=tuple(v[:, :, *index] for v in self.loaded))

    def at(self, point: Sequence[int] | None = None) -> "Trajectory":
        """Keep only one point, by default the middle one. That is cheap to read, however large the field is."""
        return self.part(tuple(slice(i, i + 1) for i in point or [size // 2 for size in self.source.shape[3:]]))

    def read(self, rates: bool = False, compact: bool = False) -> np.ndarray:
        """Return the field or its time derivative, as (time, field, *space)."""
        if self.loaded:
            return self.loaded[rates]
        return self.source.read(range(self.row, self.row + 1), self.index, rates, compact)[0]

    def place(self, time: int) -> str:
        """Describe where a snapshot is, for a message."""
        if "t" not in self.source.axes:
            return f"state {self.member}"
        return f"trajectory {self.member}, snapshot {self.index[time]} (t = {self.t[time]:g})"


def is_lazy(sources: Sequence[Source], values: int) -> bool:
    """Decide whether this many values are left in their files."""
    wish = sources[0].options.lazy
    wanted = values > LAZY_VALUES if wish == "auto" else wish
    return wanted and all(v.grain is not None for source in sources for v in (*source.fields, *source.derivatives))


def trajectories_of(source: Source, times: Times, rows: range, offset: int) -> list[Trajectory]:
    """Return some trajectories of a source, unread. `offset` is the number of trajectories before the source."""
    indices = {picks: np.arange(picks.start, picks.stop, picks.step) for picks in times.picks[rows.start : rows.stop]}
    return [Trajectory(source, row, offset + row, times.rows[row], indices[times.picks[row]]) for row in rows]


def load(trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """Bring consecutive trajectories of one source into memory. Those with the same snapshots take one read."""
    done = []
    for _, alike in groupby(trajectories, lambda trajectory: trajectory.index.tobytes()):
        group = list(alike)
        source, rows = group[0].source, range(group[0].row, group[-1].row + 1)
        kinds = [source.read(rows, group[0].index, rates) for rates in (False, True)[: 1 + bool(source.derivatives)]]
        done += [replace(trajectory, loaded=tuple(values)) for trajectory, *values in zip(group, *kinds, strict=True)]
    return done


def probe(trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """Return loaded snapshots by which to judge the data: all of small data, and a spread-out few of the rest."""
    if trajectories[0].loaded:
        return list(trajectories)
    source = trajectories[0].source
    count = max(PROBE_VALUES // source.snapshot_values, 2)
    chosen = trajectories[:: math.ceil(len(trajectories) / (count // 2))]
    most, grain, samples = count // len(chosen), source.grain("t"), []
    for trajectory in chosen:
        # Where each snapshot is stored with many others, those of one place must do.
        span = max(grain, most) if grain * source.snapshot_values * most > MAX_VALUES else len(trajectory)
        span = min(span, len(trajectory))
        samples += load([trajectory[: span : max((span - 1) // (most - 1), 1)][:most]])
    return samples
