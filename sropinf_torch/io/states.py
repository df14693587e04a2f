"""Initial states and test ensembles for a model, from users' files."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, warn
from ..limits import check_size
from ..space.clock import Clock
from ..space.kriging import Kriging
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from ..space.store import Filled, Store
from .guessing.domain import match_domain
from .guessing.parameters import find_parameters
from .guessing.times import Times, find_times, first_clock, unchecked
from .messages import FilePath, about, listing, naming
from .origins import open_files
from .read_options import ReadOptions, option
from .source import Source, describe
from .store import FileStore, to_snapshots
from .trajectories import PROBE_VALUES, Trajectory, is_lazy, load, trajectories_of
from .values import blank_snapshots, warn_of_repeated_ending, without_missing

_LATE_START = "started after the first snapshots, which are all zeros or missing"


@dataclass(frozen=True)
class InitialStates:
    """States to start from.

    Attributes:
        u: (member, *layout.shape), with NaN on the grid's mask.
        t: for trajectories, their times from that state on, and otherwise None. (time,) when all share
            them, else (member, time), with a shorter row repeating its last time.
        parameters: (member, p), or (member, time, p) for inputs sampled at `t`.
        notes: the lines that say what was taken.
    """

    u: Tensor
    t: Tensor | None
    parameters: Tensor | None
    notes: list[str]


class EnsembleFile:
    """The members of a file, read a few at a time.

    Attributes:
        t: the times of the trajectories, shaped as in `InitialStates`; None if the file holds only states.
        clock: what they count: the given clock, or else the file's own.
        notes: the lines that say what was taken.
    """

    def __init__(self, path: FilePath, layout: Layout, options: ReadOptions, clock: Clock | None = None) -> None:
        files = open_files(path, options, layout)
        sources = [source for found in files for source in found]
        self.clock = clock or first_clock(sources)
        self._path, self._layout = path, replace(layout, clock=self.clock)
        with naming(path):
            if len({"t" in source.axes for source in sources}) > 1:
                raise InputError(f"the file mixes states and trajectories; set {option('field')} to one kind")
            self._sources, self._times, notes = zip(*map(self._matched, sources), strict=True)
        self._offsets = [0, *accumulate(map(len, sources))]
        self.parameters = find_parameters(files)
        lines = notes[0] + (unchecked(self.clock) if clock is None else [])
        self.notes = about(path, describe(sources) + lines + ([self.parameters.note()] if self.parameters else []))
        self.t = _stack_times([t for times in self._times for t in times.rows]) if "t" in sources[0].axes else None

    def __len__(self) -> int:
        return self._offsets[-1]

    def read(self, start: int, stop: int) -> Snapshots | InitialStates:
        """Read the members from `start` up to `stop`. Trajectories lose their blank and missing snapshots."""
        if self.t is None:
            return self.initial_states(start, stop)
        values = (min(stop, len(self)) - start) * self.t.shape[-1] * math.prod(self._layout.shape)
        lazy, trajectories = is_lazy(self._sources, values), []
        with naming(self._path):
            for found in self._members(start, stop, 1 if lazy else self.t.shape[-1]):
                found, lost = without_missing(found if lazy else load(found))
                trajectories += found
                for note in about(self._path, lost):
                    warn("snapshots_left_out", note)
            warn_of_repeated_ending(trajectories)
        return to_snapshots(FileStore(trajectories, self._layout, for_model=True), self.parameters)

    def initial_states(self, start: int = 0, stop: int | None = None) -> InitialStates:
        """Read each member's first state that is neither all zeros nor missing, and nothing after it."""
        states, trajectories, notes = [], [], self.notes
        with naming(self._path):
            for found in self._members(start, len(self) if stop is None else stop, 1):
                for trajectory, state in zip(found, load([trajectory[:1] for trajectory in found]), strict=True):
                    if self.t is not None and blank_snapshots(state)[0]:
                        if not len(trajectory := trajectory[~blank_snapshots(trajectory)]):
                            raise InputError(f"trajectory {state.member} is all zeros or missing; leave it out")
                        (state,) = load([trajectory[:1]])
                        notes = self.notes + about(self._path, [_LATE_START])
                    states.append(state)
                    trajectories.append(trajectory)
        store: Store = FileStore(states, self._layout, for_model=True)
        if self._sources[0].options.gaps == "fill":
            store = Filled(store, Kriging.on(self._layout.grid))
        values = self.parameters and [self.parameters.at(run.member, run.index) for run in trajectories]
        return InitialStates(
            torch.cat([store.read(run, np.arange(1)) for run in range(len(states))]),
            None if self.t is None else _stack_times([run.t for run in trajectories]),
            _stack_padded(values) if values else None,
            notes,
        )

    def _matched(self, source: Source) -> tuple[Source, Times, list[str]]:
        """Return the source with the model's fields and points in the model's order, its times, and notes on both."""
        order, count = _field_order(source, self._layout), len(source)
        is_timed = "t" in source.axes
        times = find_times(source, self.clock) if is_timed else Times([np.zeros(1)] * count, [range(1)] * count, [])
        picks = times.picks[0]
        middle = picks[max(len(picks) - 4, 0) // 2 : len(picks) // 2 + 3]
        sample = source.read(range(1), middle[: max(PROBE_VALUES // source.snapshot_values, 1)])[0]
        domain = match_domain(source, np.nan_to_num(sample), self._layout.grid, "the model")
        return replace(source.part(domain.index), field_order=order), times, times.notes + domain.notes

    def _members(self, start: int, stop: int, snapshots: int) -> Iterator[list[Trajectory]]:
        """Yield the members of each source, unread, if so many snapshots of each fit in memory."""
        stop = min(stop, len(self))
        if not 0 <= start < stop:
            raise InputError(f"there are no members from {start} up to {stop}; the file has {len(self)}")
        check_size((stop - start, snapshots, *self._layout.shape), "the ensemble", "read fewer members at once")
        for source, times, offset in zip(self._sources, self._times, self._offsets, strict=False):
            if rows := range(max(start - offset, 0), min(stop - offset, len(source))):
                yield trajectories_of(source, times, rows, offset)


def _field_order(source: Source, layout: Layout) -> list[int] | None:
    names = source.names
    if len(names) != len(layout.names):
        raise InputError(
            f"found {len(names)} field(s) in {source.fields[0]}, but the model has {len(layout.names)} "
            f"({listing(layout.names)}); set {option('field')} or {option('axes')}"
        )
    is_shuffled = set(names) == set(layout.names) and tuple(names) != layout.names
    return [names.index(name) for name in layout.names] if is_shuffled else None


def _stack_padded(rows: Sequence[np.ndarray]) -> Tensor:
    longest = max(map(len, rows))
    return torch.from_numpy(np.stack([row.take(range(longest), axis=0, mode="clip") for row in rows]))


def _stack_times(times: Sequence[np.ndarray]) -> Tensor:
    if all(t is times[0] or np.array_equal(t, times[0]) for t in times):
        return torch.from_numpy(times[0].copy())
    return _stack_padded(times)
