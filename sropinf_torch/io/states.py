"""Initial states and test ensembles for a model, from users' files."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, warn
from ..limits import check_size
from ..space.clock import Clock
from ..space.layout import Layout
from ..space.snapshots import Snapshots, without_blanks
from ..tensors import as_tensor
from .guessing.domain import Domain, match_domain
from .guessing.parameters import find_parameters
from .guessing.times import Times, find_times, first_clock, unchecked
from .lazy import FileStore, Placed, ending, find_tracks, is_lazy
from .messages import FilePath, about, listing, naming, printable
from .origins import find_origins
from .read_options import ReadOptions, option
from .runs import Run, join_runs, on_grid, read_runs
from .source import Source, describe, open_sources
from .values import PROBE_VALUES, is_missing, is_really_complex, repeated_ending, require_finite, without_missing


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


@dataclass(frozen=True)
class _MatchedSource:
    source: Source
    offset: int  # the members before it in the file
    domain: Domain
    order: list[int]  # the file's fields in the model's order
    times: Times | None


class EnsembleFile:
    """The members of a file, read a few at a time.

    Attributes:
        t: the times of the trajectories, shaped as in `InitialStates`; None if the file holds only states.
        clock: what they count: the given clock, or else the file's own.
        notes: the lines that say what was taken.
    """

    def __init__(self, path: FilePath, layout: Layout, options: ReadOptions, clock: Clock | None = None) -> None:
        self._path, self._layout = path, layout
        self._parts: list[_MatchedSource] = []
        origins = find_origins(path, options, layout)
        with naming(path):
            files = [open_sources(origin, options, layout) for origin in origins]
            sources = [source for found in files for source in found]
            if len({"t" in source.axes for source in sources}) > 1:
                raise InputError(f"the file mixes states and trajectories; set {option('field')} to one kind")
            self.clock = clock or first_clock(sources)
            lines, *_ = [self._add(source) for source in sources]
        lines += unchecked(self.clock) if clock is None else []
        self.parameters = find_parameters(files)
        lines += [self.parameters.note()] if self.parameters else []
        self.notes = about(path, describe(sources) + lines)
        times = [t for part in self._parts if part.times for t in part.times.rows]
        self.t = _stack_times(times) if times else None

    def __len__(self) -> int:
        return self._parts[-1].offset + len(self._parts[-1].source) if self._parts else 0

    def read(self, start: int, stop: int) -> Snapshots | InitialStates:
        """The members from `start` up to `stop`. Trajectories lose their snapshots of zeros and missing ones."""
        if self.t is None:
            return self.initial_states(start, stop)
        values = (min(stop, len(self)) - start) * self.t.shape[-1] * math.prod(self._layout.shape)
        if is_lazy([part.source for part in self._parts], values):
            return self._stored(start, stop)
        runs, messages = [], []
        with naming(self._path):
            for part, members in self._pieces(start, stop, whole=True):
                assert part.times is not None
                read, lost = without_missing(read_runs(part.source, part.times, members, part.offset), part.source)
                runs += [self._placed(run, part) for run in read]
                messages += lost
            layout = self._layout
            data = join_runs(runs, layout.grid, layout.names, layout.has_field_axis, self.parameters, self.clock)
        for message in about(self._path, messages + repeated_ending(runs)):
            warn("snapshots_left_out", message)
        label = f"{self._path}, counting from trajectory {start}" if start else str(self._path)
        return without_blanks(data, source=printable(label))

    def _stored(self, start: int, stop: int) -> Snapshots:
        """Trajectories that stay in the file, from their first usable states on."""
        layout, placed, messages = self._layout, [], []
        with naming(self._path):
            for part, members in self._pieces(start, stop, whole=False):
                assert part.times is not None
                tracks, lost = find_tracks(part.source, part.times, members, part.offset)
                keep_complex = layout.is_complex and part.source.options.imaginary != "drop"
                for track, run in zip(tracks, _starts(part, members), strict=True):
                    later = track.keeping(track.t >= self._first_state(part, run)[1][0])
                    placed.append(Placed(later, part.domain, keep_complex, part.order))
                messages += lost + ending(tracks)
            tracks, store = [run.track for run in placed], FileStore(placed, layout.shape, layout.is_complex)
            data = join_runs(
                tracks, layout.grid, layout.names, layout.has_field_axis, self.parameters, self.clock, store
            )
        for message in about(self._path, messages):
            warn("snapshots_left_out", message)
        return data

    def initial_states(self, start: int, stop: int) -> InitialStates:
        """The first state of these members that is neither all zeros nor missing. Nothing after it is read."""
        states, times, parameters, late = [], [], [], False
        with naming(self._path):
            for part, members in self._pieces(start, stop, whole=False):
                for run in _starts(part, members):
                    state, t, picks = self._first_state(part, run)
                    states.append(state)
                    times.append(t)
                    late |= picks[0] != run.index[0]
                    if self.parameters is not None:
                        parameters.append(self.parameters.at(run.member, np.array(picks)))
        u = as_tensor(np.stack(states), "u", allow_complex=True)
        if (mask := self._layout.grid.mask) is not None:
            u = u.masked_fill(mask, torch.nan)
        lines = ["started after the first snapshots, which are all zeros or missing"] if late else []
        return InitialStates(
            u.reshape(-1, *self._layout.shape),
            None if self.t is None else _stack_times(times),
            _stack_padded(parameters) if parameters else None,
            self.notes + about(self._path, lines),
        )

    def _add(self, source: Source) -> list[str]:
        order = _field_order(source, self._layout)
        times = find_times(source, self.clock) if "t" in source.axes else None
        picks = range(1) if times is None else times.picks[0]
        middle = picks[max(len(picks) - 4, 0) // 2 : len(picks) // 2 + 3]
        probe = source.read(slice(1), middle[: max(PROBE_VALUES // source.snapshot_values, 1)])[0]
        domain = match_domain(source, np.nan_to_num(probe), self._layout.grid, "the model")
        self._parts.append(_MatchedSource(source, len(self), domain, order, times))
        return (times.notes if times else []) + domain.notes

    def _pieces(self, start: int, stop: int, whole: bool) -> Iterator[tuple[_MatchedSource, range]]:
        stop = min(stop, len(self))
        if not 0 <= start < stop:
            raise InputError(f"there are no members from {start} up to {stop}; the file has {len(self)}")
        parts = [part for part in self._parts if start - len(part.source) < part.offset < stop]
        times = self.t.shape[-1] if whole and self.t is not None else 1
        check_size((stop - start, times, *self._layout.shape), "the ensemble", "read fewer members at once")
        for part in parts:
            yield part, range(max(start - part.offset, 0), min(stop - part.offset, len(part.source)))

    def _first_state(self, part: _MatchedSource, run: Run) -> tuple[np.ndarray, np.ndarray, range]:
        """From a member's first snapshot: its first usable state, and the times and snapshots from there on."""
        if part.times is None:
            return self._placed(run, part).u[0], np.zeros(1), range(1)
        member = run.member - part.offset
        t, picks = part.times.rows[member], part.times.picks[member]
        while not (abs(run.u) > 0).any() or is_missing(run.u)[0]:
            t, picks = t[1:], picks[1:]
            if not picks:
                raise InputError(f"trajectory {run.member} is all zeros or missing; leave it out")
            u = part.source.read(slice(member, member + 1), picks[:1])[0]
            run = Run(u, t[:1], None, run.member, np.array(picks[:1]))
        return self._placed(run, part).u[0], t, picks

    def _placed(self, run: Run, part: _MatchedSource) -> Run:
        """Checked, and on the model's grid."""
        is_complex, options = self._layout.is_complex, part.source.options
        require_finite(run, part.source, part.domain)
        if not is_complex and is_really_complex(run.u, options, expected_real=True):
            raise InputError(
                f"the field is complex, but the model is real; set {option('imaginary')} to drop if the "
                "imaginary part is noise"
            )
        run = on_grid(run, part.domain, is_complex and options.imaginary != "drop", part.order)
        return replace(run, u=run.u.astype(complex)) if is_complex else run


def open_ensemble(path: FilePath, layout: Layout, options: ReadOptions, clock: Clock | None = None) -> EnsembleFile:
    """Open a file of states or trajectories on a model's grid and clock, which may be too large to read whole."""
    return EnsembleFile(path, layout, options, clock)


def read_initial_states(
    path: FilePath, layout: Layout, options: ReadOptions, clock: Clock | None = None
) -> InitialStates:
    """Read one state, a stack of states, or the start of each trajectory in a file."""
    ensemble = EnsembleFile(path, layout, options, clock)
    return ensemble.initial_states(0, len(ensemble))


def _starts(part: _MatchedSource, members: range) -> list[Run]:
    """The first snapshot of each member."""
    source, times = replace(part.source, derivatives=[]), part.times
    if times is None:
        block = source.read(slice(members.start, members.stop), range(1))
        return [Run(u, None, None, part.offset + i, np.arange(1)) for i, u in zip(members, block, strict=True)]
    return read_runs(source, times, members, part.offset, most=1)


def _field_order(source: Source, layout: Layout) -> list[int]:
    names = source.names
    if len(names) != len(layout.names):
        raise InputError(
            f"found {len(names)} field(s) in {source.fields[0]}, but the model has {len(layout.names)} "
            f"({listing(layout.names)}); set {option('field')} or {option('axes')}"
        )
    by_name = set(names) == set(layout.names)
    return [names.index(name) for name in layout.names] if by_name else list(range(len(names)))


def _stack_padded(rows: Sequence[np.ndarray]) -> Tensor:
    longest = max(map(len, rows))
    return torch.from_numpy(np.stack([row.take(range(longest), axis=0, mode="clip") for row in rows]))


def _stack_times(times: Sequence[np.ndarray]) -> Tensor:
    if all(t is times[0] or np.array_equal(t, times[0]) for t in times):
        return torch.from_numpy(times[0].copy())
    return _stack_padded(times)
