"""Initial states and test ensembles for a model, from users' files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..limits import check_size
from ..space.layout import Layout
from ..space.snapshots import Snapshots, without_blanks
from ..tensors import as_tensor
from .domain import Domain, match_domain
from .messages import FilePath, about, listing, naming, printable
from .options import ReadOptions, option
from .parameters import find_parameters
from .runs import Run, cut_runs, join_runs, on_grid
from .source import Source, describe, open_sources
from .times import find_times
from .values import is_really_complex, require_finite


@dataclass(frozen=True)
class InitialStates:
    """States to start from.

    Attributes:
        u: (member, *layout.shape).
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
class _Part:
    source: Source
    offset: int  # the members before it in the file
    domain: Domain
    order: list[int]  # the file's fields in the model's order
    times: list[np.ndarray] | None


class EnsembleFile:
    """The members of a file, read a few at a time.

    Attributes:
        t: the times of the trajectories, shaped as in `InitialStates`; None if the file holds only states.
        notes: the lines that say what was taken.
    """

    def __init__(self, path: FilePath, layout: Layout, options: ReadOptions) -> None:
        self._path, self._layout = path, layout
        self._parts: list[_Part] = []
        with naming(path):
            sources = open_sources(path, options, layout)
            if len({"t" in source.axes for source in sources}) > 1:
                raise InputError(f"the file mixes states and trajectories; set {option('field')} to one kind")
            lines, *_ = [self._add(source) for source in sources]
        self._parameters = find_parameters([sources])
        lines += [self._parameters.note()] if self._parameters else []
        self.notes = about(path, describe(sources) + lines)
        times = [t for part in self._parts for t in part.times or ()]
        self.t = _stack_times(times) if times else None

    def __len__(self) -> int:
        return self._parts[-1].offset + len(self._parts[-1].source) if self._parts else 0

    def read(self, start: int, stop: int) -> Snapshots | InitialStates:
        """The members from `start` up to `stop`. Trajectories lose their snapshots of zeros."""
        if self.t is None:
            return self.initial_states(start, stop)
        runs = []
        with naming(self._path):
            for part, members in self._pieces(start, stop, whole=True):
                assert part.times is not None
                u = part.source.read(members)
                self._check_complex(u, part)
                read = cut_runs(part.source, u, part.times[members], members.start, part.offset)
                runs += [self._placed(run, part) for run in read]
            layout, found = self._layout, self._parameters
            values, names = (found.values[start:stop], found.names) if found else (None, None)
            data = join_runs(runs, layout.grid, layout.names, layout.has_field_axis, values, names)
        label = f"{self._path}, counting from trajectory {start}" if start else str(self._path)
        return without_blanks(data, source=printable(label))

    def initial_states(self, start: int, stop: int) -> InitialStates:
        """The first state of these members that is not all zeros. Nothing after it is read."""
        runs, skipped = [], []
        with naming(self._path):
            for part, members in self._pieces(start, stop, whole=False):
                block = part.source.read(members, slice(1))
                for member, u in enumerate(block, members.start):
                    run, first = self._first_state(part, member, u)
                    runs.append(run)
                    skipped.append(first)
        u = as_tensor(np.stack([run.u[0] for run in runs]), "u", allow_complex=True)
        t = None if self.t is None else _stack_times([run.t for run in runs])
        parameters = None
        if self._parameters is not None:
            rows = zip(self._parameters.values[start:stop], skipped, runs, strict=True)
            cut = [p[first : first + len(run.t)] if p.ndim == 2 else p for p, first, run in rows]
            parameters = _stack_padded(cut)
        lines = ["started after the first snapshots, which are all zeros"] if any(skipped) else []
        notes = self.notes + about(self._path, lines)
        return InitialStates(u.reshape(-1, *self._layout.shape), t, parameters, notes)

    def _add(self, source: Source) -> list[str]:
        order = _field_order(source, self._layout)
        probe = source.read(slice(1), slice(max(source.size("t") - 4, 0) // 2, source.size("t") // 2 + 3))
        domain = match_domain(source, np.nan_to_num(probe), self._layout.grid, "the model")
        times, note = find_times(source) if "t" in source.axes else (None, None)
        self._parts.append(_Part(source, len(self), domain, order, times))
        return ([note] if note else []) + domain.notes

    def _pieces(self, start: int, stop: int, whole: bool) -> Iterator[tuple[_Part, slice]]:
        stop = min(stop, len(self))
        if not 0 <= start < stop:
            raise InputError(f"there are no members from {start} up to {stop}; the file has {len(self)}")
        parts = [part for part in self._parts if start - len(part.source) < part.offset < stop]
        times = max(part.source.size("t") for part in parts) if whole else 1
        check_size((stop - start, times, *self._layout.shape), "the ensemble", "read fewer members at once")
        for part in parts:
            yield part, slice(max(start - part.offset, 0), min(stop - part.offset, len(part.source)))

    def _first_state(self, part: _Part, member: int, u: np.ndarray) -> tuple[Run, int]:
        t, first = None if part.times is None else part.times[member], 0
        while t is not None and not u.any():
            first += 1
            if first == len(t):
                raise InputError(f"trajectory {part.offset + member} is all zeros; leave it out")
            u = part.source.read(slice(member, member + 1), slice(first, first + 1))[0]
        require_finite(u, part.source.names, part.offset + member, t, first)
        self._check_complex(u[None], part)
        return self._placed(Run(u, np.zeros(1) if t is None else t[first:], None), part), first

    def _check_complex(self, u: np.ndarray, part: _Part) -> None:
        if not self._layout.is_complex and is_really_complex(u, part.source):
            raise InputError(
                f"the field is complex, but the model is real; set {option('imaginary')} to drop if the "
                "imaginary part is noise"
            )

    def _placed(self, run: Run, part: _Part) -> Run:
        is_complex = self._layout.is_complex
        run = on_grid(run, part.domain, is_complex and part.source.options.imaginary != "drop", part.order)
        return Run(run.u.astype(complex), run.t, run.dudt) if is_complex else run


def open_ensemble(path: FilePath, layout: Layout, options: ReadOptions) -> EnsembleFile:
    """Open a file of states or trajectories on a model's grid, which may be too large to read whole."""
    return EnsembleFile(path, layout, options)


def read_initial_states(path: FilePath, layout: Layout, options: ReadOptions) -> InitialStates:
    """Read one state, a stack of states, or the start of each trajectory in a file."""
    ensemble = EnsembleFile(path, layout, options)
    return ensemble.initial_states(0, len(ensemble))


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
