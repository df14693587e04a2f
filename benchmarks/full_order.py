"""Our full-order solver on the reduced model's work, with its grid and step cut to a like error."""

import math
from collections.abc import Iterator

import numpy as np

import sropinf_torch as sr
from sropinf_torch.experiment.config.schema import Simulation

from .timing import median_of
from .work import Work, resample

Row = tuple[str, float, np.ndarray]  # name, seconds for the batch, errors

GRIDS = (32, 48, 64)
STEP_FACTORS = (2, 5, 10)


def full_order_rows(work: Work, settings: Simulation, bound: float, quick: bool) -> Iterator[Row]:
    """The config's grid; the coarsest with a mean error below `bound`; and that one with longer steps."""
    yield _row(work, settings, settings.points, settings.dt, quick)
    for points in GRIDS:
        yield (row := _row(work, settings, points, settings.dt, quick))
        if row[2].mean() < bound:
            break
    for factor in STEP_FACTORS:
        if not row[2].mean() < bound:
            return
        yield (row := _row(work, settings, points, factor * settings.dt, quick))


def _row(work: Work, settings: Simulation, points: int, dt: float, quick: bool) -> Row:
    name = f"Full order, {points} points, dt {dt:g}"
    pde, u0 = sr.KuramotoSivashinsky(settings.nu, points, settings.length), resample(work.truth[:, 0], points)
    try:
        pde.simulate(u0, work.t[:2], dt)  # loads its kernels
        seconds, data = median_of(lambda: pde.simulate(u0, work.t, dt), quick)
    except sr.InputError as error:
        return f"{name} ({error})", math.nan, np.full(len(work), math.nan)
    return name, seconds, sr.relative_error(resample(data.u, settings.points), work.truth).numpy()
