"""A model that is not stiff, in each solver at equal error."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import sropinf_torch as sr

from . import report
from .contenders import Solve, ours, tsit5
from .report import duration, failures, scientific, target, times
from .timing import median_of
from .work import Work

RTOL = 1e-4  # Radau's, which is the model's default
LADDER = np.logspace(-3.5, -5, 16).tolist()


class _Flow(sr.NavierStokes2D):
    def __init__(self) -> None:
        super().__init__(1 / 13.5, 32)
        self.forcing = torch.fft.rfft2(-2 * (2 * self.x[1]).cos(), norm="forward")

    def nonlinear(self, w_hat: Tensor, nu: Tensor) -> Tensor:
        return super().nonlinear(w_hat, nu) + self.forcing


def workload() -> Work:
    """56 modes of ten runs that start 10% off the travelling wave. The members start from their early snapshots."""
    flow, t = _Flow(), torch.linspace(0, 60, 301, dtype=torch.float64)
    x, y = flow.x
    start = -3 * (2 * y).cos() + (x + 0.3).cos() + 0.5 * (x + y).sin() + 0.3 * y.cos()
    wave = flow.simulate(start, [0, 600], 0.04).u[0, -1]
    waves = torch.stack([f(phase) for phase in (x, x + y, x - y) for f in (torch.cos, torch.sin)])
    noise = torch.tensordot(torch.from_numpy(np.random.default_rng(0).standard_normal((10, 6))), waves, 1)
    runs = flow.simulate(wave + 0.1 * wave.norm() * noise / noise.norm(dim=(1, 2), keepdim=True), t, 0.04)
    data = sr.Snapshots(runs.u, t, (2 * math.pi, None), runs.dudt, x=(None, y[0]))  # the forcing pins y
    model, starts = sr.fit(data, 56, 1e-9, constant=False), runs.u[:8, :8].flatten(0, 1)
    return Work(model, t, starts[:, None], model.encode(starts))


def run(quick: bool) -> None:
    work = workload().subset(8 if quick else None)
    reference = _converged(work)
    report.heading("A model that is not stiff", 3)
    report.say(
        f"{work.model.rank} modes of Kolmogorov flow, from {len(work)} starts: t to {work.t[-1]:g}, {len(work.t)} "
        f"outputs, atol = rtol / 1000. Radau has rtol {RTOL:g}. Each other solver has the loosest, in tenths of a "
        "decade, at which its mean distance from a solution at rtol 1e-9 is no larger than Radau's."
    )
    radau, y = median_of(ours(work, "radau", rtol=RTOL, atol=RTOL / 1000), quick)
    bar = work.distances(y, reference)

    def equal(prepare: Callable[..., Solve]) -> tuple[float, list[str]]:
        rtol = equal_rtol(work, prepare)
        seconds, y = median_of(prepare(rtol=rtol, atol=rtol / 1000), quick)
        return seconds, _cells(seconds / len(work), rtol, work.distances(y, reference))

    seconds, cells = equal(partial(ours, work, "auto"))
    rows = [
        ["Ours, auto", *cells],
        ["Ours, radau", *_cells(radau / len(work), RTOL, bar), _lead(radau / seconds, 3)],
    ]
    try:
        peer, cells = equal(partial(tsit5, work, threaded=True))
        rows.append(["diffrax Tsit5, with a thread for each core", *cells, _lead(peer / seconds, 1)])
    except ModuleNotFoundError as error:
        rows.append(["diffrax Tsit5", report.missing(error)])
    for method in ("auto", "radau"):
        alone = median_of(ours(work.subset(1), method, rtol=RTOL, atol=RTOL / 1000), quick)[0]
        rows.append([f"Ours, {method}: one trajectory alone", duration(alone), scientific(RTOL)])
    report.table(["Solver", "Per trajectory", "rtol", "Mean distance", "Failed", "Ours is faster by"], rows)


def equal_rtol(work: Work, prepare: Callable[..., Solve]) -> float:
    """The loosest at which a solver is as close to the converged solution as Radau is at `RTOL`."""
    reference = _converged(work)
    bar = work.distances(work.solve(RTOL, RTOL / 1000), reference).mean()

    def is_close(rtol: float) -> bool:
        return bool(work.distances(prepare(rtol=rtol, atol=rtol / 1000)(), reference).mean() <= bar)

    return LADDER[bisect_left(LADDER, True, hi=len(LADDER) - 1, key=is_close)]


def _converged(work: Work) -> Tensor:
    return work.model.decode(work.solve(1e-9, 1e-12, "tsit5"))


def _cells(seconds: float, rtol: float, distances: np.ndarray) -> list[str]:
    return [duration(seconds), scientific(rtol), scientific(distances.mean()), failures(distances)]


def _lead(ratio: float, wanted: float) -> str:
    return f"{times(ratio)}; {target(times(wanted), ratio >= wanted)}"
