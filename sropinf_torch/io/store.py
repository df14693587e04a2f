"""The last step of reading: trajectories that are on one grid become `Snapshots`, and their values are checked."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..space.layout import Layout
from ..space.snapshots import Snapshots, has_blanks, loaded, picked, stored, with_gaps_filled
from ..tensors import to_numpy
from .guessing.parameters import Parameters
from .messages import listing, naming, printable
from .read_options import option
from .trajectories import Trajectory
from .values import blank_snapshots, is_really_complex, require_finite

_AHEAD_BYTES = 2**28


class FileStore:
    """The `Store` of trajectories from files. It keeps no file open.

    Loaded trajectories are checked in full at once, and the others a block at a time as they are read.
    `for_model` says that the layout is a model's, and was not found from these files. Gaps that the options allow
    stay NaN here.
    """

    def __init__(self, trajectories: Sequence[Trajectory], layout: Layout, for_model: bool) -> None:
        self.trajectories, self.layout, self._for_model = trajectories, layout, for_model
        self.shape, self.is_complex = layout.shape, layout.is_complex
        self.has_rates = all(trajectory.source.derivatives for trajectory in trajectories)
        self._mask = None if layout.grid.mask is None else to_numpy(layout.grid.mask)
        self._ahead: dict[bool, tuple[int, int, np.ndarray]] = {}  # a run, its first time that was read, the values
        for trajectory in trajectories:
            for rates, values in zip((False, True)[: 1 + self.has_rates], trajectory.loaded, strict=False):
                with naming(trajectory.source.path):
                    self._check(trajectory, values, rates)

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        trajectory = self.trajectories[run]
        with naming(trajectory.source.path):
            u = self._values(run, np.asarray(times), rates)
            if not trajectory.loaded:
                self._check(trajectory[times], u, rates)
        u = u if self.is_complex and trajectory.source.options.imaginary != "drop" else u.real
        u = u if self._mask is None else np.where(self._mask, np.nan, u)
        u = np.ascontiguousarray(u, complex if self.is_complex else float)
        return torch.from_numpy(u.reshape(len(times), *self.shape))

    def _check(self, trajectory: Trajectory, values: np.ndarray, rates: bool) -> None:
        require_finite(trajectory, values, rates, self._mask)
        if not (self.is_complex or rates) and is_really_complex(values, trajectory.source.options, expected_real=True):
            cause = "the model is real" if self._for_model else "was taken to be real"
            raise InputError(
                f"the field is complex in or after {trajectory.place(0)}, but {cause}; set {option('imaginary')} "
                f"to drop if the imaginary part is noise{'' if self._for_model else ', or else to keep'}"
            )

    def _values(self, run: int, times: np.ndarray, rates: bool) -> np.ndarray:
        trajectory = self.trajectories[run]
        gaps = np.abs(np.diff(trajectory.index[times]))
        if trajectory.loaded or trajectory.source.grain("t") <= (gaps.min() if len(gaps) else 1):
            return trajectory[times].read(rates)
        parts = []
        while len(times):
            parts.append(self._read_ahead(run, times, rates))
            times = times[len(parts[-1]) :]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _read_ahead(self, run: int, times: np.ndarray, rates: bool) -> np.ndarray:
        """Return as many of these times as one read gives. It goes on to the end of the block that holds the last."""
        held, first, values = self._ahead.get(rates, (-1, 0, np.empty(0)))
        if held != run or not 0 <= times[0] - first < len(values):
            del values  # the old values are freed before the new ones are read
            self._ahead.pop(rates, None)
            trajectory, first = self.trajectories[run], times[0]
            size = trajectory.at()[:1].read(rates, compact=True).itemsize * trajectory.source.snapshot_values
            most = max(_AHEAD_BYTES // (1 + self.has_rates) // size, 1)
            grains = trajectory.index[first : first + most] // trajectory.source.grain("t")
            stop = first + np.flatnonzero(grains == grains[times[times < first + most][-1] - first])[-1] + 1
            values = trajectory[first:stop].read(rates, compact=True)
            self._ahead[rates] = (run, first, values)
        rows = times[times < first + len(values)] - first
        part = values[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else values[rows]
        return part.astype(part.dtype if part.dtype.kind == "c" else float)


def to_snapshots(store: FileStore, parameters: Parameters | None) -> Snapshots:
    """Return the store's snapshots without the blank ones. They are lazy unless its trajectories are loaded."""
    runs, layout = store.trajectories, store.layout
    values = parameters and [parameters.at(run.member, run.index) for run in runs]
    with naming(listing(dict.fromkeys(str(run.source.path) for run in runs), most=3)):
        names = parameters.names if parameters else None
        data = stored(store, [run.t for run in runs], layout.grid, values, layout.names, names, layout.clock)
    keep, files = data.timetable.valid.clone(), []
    for row, run in zip(keep, runs, strict=True):
        with naming(run.source.path):
            if (blank := blank_snapshots(run)).any():
                row[: len(run)] = torch.from_numpy(~blank)
                files.append(str(run.source.path))
    label = listing(dict.fromkeys(files)) + (f", counting from trajectory {runs[0].member}" if runs[0].member else "")
    if has_blanks(data, keep, printable(label)):
        data = picked(data, range(len(data)), keep)
    data = with_gaps_filled(data) if runs[0].source.options.gaps == "fill" else data
    return loaded(data) if runs[0].loaded else data
