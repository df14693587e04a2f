"""Trajectories read from their sources and joined into `Snapshots`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..space.clock import Clock
from ..space.grid import Grid
from ..space.snapshots import Snapshots
from .domain import Domain
from .options import option
from .parameters import Parameters
from .source import Source
from .times import Times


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
    runs: Sequence[Run],
    grid: Grid,
    names: Sequence[str],
    has_field_axis: bool,
    parameters: Parameters | None,
    clock: Clock | None,
) -> Snapshots:
    fields = slice(None) if has_field_axis else 0
    slopes = [run.dudt[:, fields] for run in runs if run.dudt is not None]
    return Snapshots(
        [run.u[:, fields] for run in runs],
        [run.t for run in runs],
        dudt=slopes if len(slopes) == len(runs) else None,
        parameters=[parameters.at(run.member, run.index) for run in runs] if parameters else None,
        grid=grid,
        field_names=names,
        parameter_names=parameters.names if parameters else None,
        clock=clock,
    )
