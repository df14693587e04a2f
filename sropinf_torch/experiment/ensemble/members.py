"""An ensemble's members, from files or sampled, made a chunk at a time."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from heapq import nlargest
from itertools import accumulate, pairwise

from torch import Tensor

from ...errors import InputError, collecting_warnings, warn
from ...integrate.signal import Signal, map_values
from ...io.states import EnsembleFile, InitialStates
from ...limits import check_size
from ...model.base import Model
from ...pde.perturb import perturb
from ...space.snapshots import Snapshots, picked
from ...tensors import CPU
from .parameters import ParameterPlan, gives_numbers
from .requests import Evaluate, Request
from .timeline import Timeline, unpadded

# Values of the forecast in one chunk. Scoring holds about ten such arrays; a GPU needs many members to be busy.
_CHUNK_VALUES = {"cpu": 2**21, "cuda": 2**25}
_PROBES = 3  # of the members that seem longest, since leading snapshots of zeros shorten one


@dataclass(frozen=True)
class Chunk:
    """Consecutive members, on the model's device."""

    u0: Tensor | Snapshots  # (member, [field,] *space), or the records to continue
    t: Tensor  # (member, time); a shorter row repeats its last time
    parameters: Tensor | Signal | None
    truth: Snapshots | None


class Members:
    """Making one checks all that can be checked without reading every member.

    Attributes:
        has_truth: whether forecasts can be scored against the files' trajectories.
        has_signal: whether inputs vary in time.
        most_times: the most times that any member has.
        axis: the times of the member that runs longest.
        notes: the lines that say what was taken.
    """

    def __init__(self, model: Model, request: Request) -> None:
        self._model, self._paths, self._continues = model, request.files, request.continues
        self._sampling = sampling = request if isinstance(request, Evaluate) else None
        self._timeline = Timeline(request, model.time_step, model.layout.clock)
        vary, seed = (sampling.vary, sampling.seed) if sampling else ({}, 0)
        self._plan = ParameterPlan(model.parameter_names, request, vary, seed, model.layout.clock)
        # The plan reads numbers itself: only it knows how many each member needs.
        options = request.data.model_copy(update={"parameters": ()}) if gives_numbers(request) else request.data
        with CPU:
            self._files = [
                EnsembleFile(path, model.layout.to(CPU), options, model.layout.clock) for path in self._paths
            ]
        if options.dt is not None and all(file.t is None for file in self._files):
            raise InputError("--dt spaces a trajectory in a file, but there is none; for the forecast, use --spacing")
        self._copies = self._count_copies()
        counts = [self._copies] if self._copies else list(map(len, self._files))
        self._starts = [0, *accumulate(counts)]
        self._plan.spread_rows(counts)
        self.has_truth = sampling is not None and not (self._copies or vary or request.sets_times)
        self.has_signal = self._plan.longest_signal(self._files) > 1
        self.most_times, self.axis = self._survey()
        self.notes = [note for file in self._files for note in file.notes] + self._timeline.notes + self._plan.notes()
        if sampling and not self.has_truth and any(file.t is not None for file in self._files):
            self.notes.append(
                "not scored: the members differ from the file's trajectories in times, states or parameters"
            )

    def __len__(self) -> int:
        return self._starts[-1]

    def chunks(self, size: int | None = None, processes: int = 1) -> list[range]:
        """Runs of at most `size` members within one file, cut so that the processes get equal shares."""
        shape = (self.most_times, *self._model.layout.channel_shape)
        budget = _CHUNK_VALUES.get(self._model.layout.grid.device.type, _CHUNK_VALUES["cpu"])
        signal = self._plan.longest_signal(self._files) * self._model.parameter_range.terms
        size = min(size or max(1, budget // max(math.prod(shape), signal)), len(self))
        check_size((size, *shape), "a chunk of the forecast", "take fewer times" + " or --chunk" * (size > 1))
        runs: list[range] = []
        for start, stop in pairwise(self._starts):
            parts = min(math.ceil((stop - start) / (size * processes)) * processes, stop - start)
            runs += [range(*ends) for ends in pairwise(start + (stop - start) * i // parts for i in range(parts + 1))]
        return runs

    def read(self, members: range) -> Chunk:
        index = bisect_right(self._starts, members.start) - 1
        file, path, device = self._files[index], self._paths[index], self._model.layout.grid.device
        first, stop = (0, 1) if self._copies else (i - self._starts[index] for i in (members.start, members.stop))
        with CPU:  # files are read on the host, whatever the default device
            found = file.read(first, stop) if self.has_truth or self._continues else file.initial_states(first, stop)
        if isinstance(found, InitialStates):
            self._check_states(found, file, path, first)
        truth = found.to(device) if isinstance(found, Snapshots) else None
        own = found.timetable.times if isinstance(found, Snapshots) else found.t
        columns = self._plan.stored_columns(file, path)
        stored = found.parameters[..., columns] if columns and found.parameters is not None else None
        parameters = self._plan.values(members, stored, own)
        if isinstance(parameters, Signal):
            parameters = map_values(parameters, lambda values: values, device)
        elif parameters is not None:
            parameters = parameters.to(device)
        t = self._timeline.times(own, path).to(device).expand(len(members), -1)
        if truth is None:
            return Chunk(self._perturbed(found.u.to(device), members), t, parameters, None)
        if not self._continues:
            return Chunk(truth.u[:, 0], t, parameters, truth)
        rows = [0] * len(members) if self._copies else list(range(len(members)))
        record, names = picked(truth, rows, truth.timetable.valid[rows]), self._model.parameter_names
        has_all = record.parameters is not None and len(columns) == len(names) > 0
        record.parameters = record.parameters[..., columns] if has_all and record.parameters is not None else None
        record.parameter_names = names if has_all else ()
        return Chunk(record, t, parameters, None)

    def _count_copies(self) -> int:
        """How many members start from the one state that the files hold; 0 if each has its own."""
        states, rows = sum(map(len, self._files)), self._plan.rows
        if self._sampling is not None and self._sampling.members is not None:
            if states > 1:
                raise InputError(
                    f"--members samples around one state, but there are {states}; give a file with one state "
                    "or trajectory, or leave out --members"
                )
            return self._sampling.members
        return len(rows) if states == 1 and rows is not None and len(rows) > 1 else 0

    def _perturbed(self, u: Tensor, members: range) -> Tensor:
        sampling = self._sampling
        if sampling is None or not sampling.intensity:
            return u.expand(len(members), *u.shape[1:])
        seed = sampling.seed + members.start
        return perturb(u[0], self._model.layout.grid, len(members), sampling.intensity, seed, sampling.harmonics)

    def _check_states(self, found: InitialStates, file: EnsembleFile, path: str, first: int) -> None:
        for note in found.notes[len(file.notes) :]:
            warn("snapshots_left_out", f"{note}. Remove them to silence this.")
        blank = ~(found.u != 0).flatten(1).any(1)
        if self._model.shifts and bool(blank.any()):
            number = first + int(blank.int().argmax())
            raise InputError(f"{path}: state {number} is all zeros, and so has no phase; leave it out")

    def _survey(self) -> tuple[int, Tensor]:
        """Check every member's times, and make the longest members, which tries out the other settings."""
        most = 1
        spans: dict[int, float] = {}
        for file, path, (start, stop) in zip(self._files, self._paths, pairwise(self._starts), strict=True):
            t = self._timeline.times(file.t, path)
            self._plan.check_times(file, path, t)
            most = max(most, t.shape[1])
            lengths = (t[:, -1] - t[:, 0]).tolist()
            spans |= dict(enumerate(lengths * min(stop - start, _PROBES) if len(t) == 1 else lengths, start))
        with collecting_warnings(silent=True):  # their chunks will give them
            longest = [self.read(range(i, i + 1)).t for i in nlargest(_PROBES, spans, spans.__getitem__)]
        t = max(longest, key=lambda t: float(t[0, -1] - t[0, 0]))
        return most, t[unpadded(t)]
