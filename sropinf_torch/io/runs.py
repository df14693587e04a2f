"""Trajectories read from their sources and joined into `Snapshots`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..space.grid import Grid
from ..space.snapshots import Snapshots
from .domain import Domain
from .options import option
from .source import Source
from .values import require_finite


@dataclass(frozen=True)
class Run:
    u: np.ndarray  # (time, field, *space)
    t: np.ndarray
    dudt: np.ndarray | None


def cut_runs(source: Source, u: np.ndarray, times: Sequence[np.ndarray], start: int, offset: int) -> list[Run]:
    """Split `u`, the source's members from `start` on. `offset` trajectories come before the source."""
    slopes = source.read(slice(start, start + len(u)), derivative=True) if source.derivatives else None
    runs = []
    for i, t in enumerate(times):
        run = Run(u[i, : len(t)], t, None if slopes is None else slopes[i, : len(t)])
        require_finite(run.u, source.names, offset + start + i, t)
        if run.dudt is not None:
            require_finite(run.dudt, [f"d{name}/dt" for name in source.names], offset + start + i, t)
        runs.append(run)
    return runs


def on_grid(run: Run, domain: Domain, keep_complex: bool, order: Sequence[int] | slice = slice(None)) -> Run:
    def place(values: np.ndarray) -> np.ndarray:
        values = values[:, order][:, :, *domain.index]
        return values if keep_complex else values.real

    # Differentiation amplifies round-off, so more of it passes here than in the field.
    if run.dudt is not None and not keep_complex and abs(run.dudt.imag).max() > 1e-3 * abs(run.dudt).max():
        raise InputError(f"the time derivative is complex, but the field is real; correct {option('dudt')}")
    return Run(place(run.u), run.t, None if run.dudt is None else place(run.dudt))


def join_runs(
    runs: Sequence[Run],
    grid: Grid,
    names: Sequence[str],
    has_field_axis: bool,
    parameters: Sequence[np.ndarray] | None,
    parameter_names: Sequence[str] | None,
) -> Snapshots:
    fields = slice(None) if has_field_axis else 0
    slopes = [run.dudt[:, fields] for run in runs if run.dudt is not None]
    if parameters is not None:
        parameters = [p[: len(run.t)] if p.ndim == 2 else p for p, run in zip(parameters, runs, strict=True)]
    return Snapshots(
        [run.u[:, fields] for run in runs],
        [run.t for run in runs],
        dudt=slopes if len(slopes) == len(runs) else None,
        parameters=parameters,
        grid=grid,
        field_names=names,
        parameter_names=parameter_names,
    )
