"""Trajectories read from their sources and joined into `Snapshots`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..space.clock import Clock
from ..space.grid import Grid
from ..space.snapshots import Snapshots, stored
from ..space.store import Store
from .guessing.domain import Domain
from .guessing.parameters import Parameters
from .guessing.times import Times
from .read_options import option
from .source import Source
from .strides import Index


@dataclass(frozen=True)
class Run:
    u: np.ndarray  # (time, field, *space)
    t: np.ndarray | None  # None for a state alone
    dudt: np.ndarray | None
    member: int  # its number among all the trajectories
    index: np.ndarray  # its snapshots' numbers in the file

    def keeping(self, times: np.ndarray) -> "Run":
        t, dudt = (None if values is None else values[times] for values in (self.t, self.dudt))
        return Run(self.u[times], t, dudt, self.member, self.index[times])


@dataclass(frozen=True)
class Track:
    """A run that has not been read."""

    source: Source
    row: int  # its number in the source
    t: np.ndarray
    member: int
    index: np.ndarray

    def keeping(self, times: np.ndarray) -> "Track":
        return replace(self, t=self.t[times], index=self.index[times])

    def read(self, times: np.ndarray, rates: bool = False, within: Index = (), compact: bool = False) -> np.ndarray:
        return self.source.read(slice(self.row, self.row + 1), self.index[times], rates, within, compact)[0]

    def run(self, times: np.ndarray) -> Run:
        dudt = self.read(times, True) if self.source.derivatives else None
        return Run(self.read(times), self.t[times], dudt, self.member, self.index[times])


def read_runs(source: Source, times: Times, members: range, offset: int, most: int | None = None) -> list[Run]:
    """Some of the source's members, or their first `most` snapshots. `offset` trajectories come before the source."""
    alike = len({times.picks[member][:most] for member in members}) == 1
    runs = []
    for block in [members] if alike else [range(member, member + 1) for member in members]:
        rows, picks = slice(block.start, block.stop), times.picks[block.start][:most]
        u = source.read(rows, picks)
        slopes = source.read(rows, picks, derivative=True) if source.derivatives else [None] * len(u)
        for member, values, dudt in zip(block, u, slopes, strict=True):
            runs.append(Run(values, times.rows[member][:most], dudt, offset + member, np.array(picks)))
    return runs


def on_grid(run: Run, domain: Domain, keep_complex: bool, order: Sequence[int] | slice = slice(None)) -> Run:
    def place(values: np.ndarray) -> np.ndarray:
        values = values[:, order][:, :, *domain.index]
        return values if keep_complex else values.real

    # Differentiation amplifies round-off, so more of it passes here than in the field.
    if run.dudt is not None and not keep_complex and np.nanmax(abs(run.dudt.imag)) > 1e-3 * np.nanmax(abs(run.dudt)):
        raise InputError(f"the time derivative is complex, but the field is real; correct {option('dudt')}")
    return replace(run, u=place(run.u), dudt=None if run.dudt is None else place(run.dudt))


def join_runs(
    runs: Sequence[Run | Track],
    grid: Grid,
    names: Sequence[str],
    has_field_axis: bool,
    parameters: Parameters | None,
    clock: Clock | None,
    store: Store | None = None,
) -> Snapshots:
    """Runs in memory, or tracks with the store that reads them."""
    t, fields = [run.t for run in runs], slice(None) if has_field_axis else 0
    values = [parameters.at(run.member, run.index) for run in runs] if parameters else None
    labels: dict[str, Any] = {"field_names": names, "parameter_names": parameters and parameters.names, "clock": clock}
    if store is not None:
        return stored(store, t, grid, values, **labels)
    read = [run for run in runs if isinstance(run, Run)]
    slopes = [run.dudt[:, fields] for run in read if run.dudt is not None]
    dudt = slopes if len(slopes) == len(runs) else None
    return Snapshots([run.u[:, fields] for run in read], t, dudt=dudt, parameters=values, grid=grid, **labels)
