"""Kolmogorov flow: what a forecast costs beside the full-order solver, and when the fit has paid for itself."""

import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

import sropinf_torch as sr
from sropinf_torch import train
from sropinf_torch.experiment.config.schema import Simulation
from sropinf_torch.experiment.config.settings import load_config
from sropinf_torch.experiment.run.cache import Cache
from sropinf_torch.experiment.run.simulation import make_pde, simulate_splits
from sropinf_torch.experiment.show.screen import Screen

from . import report
from .report import duration, number, percent, times
from .timing import RULE, Seconds, median_of
from .work import resample

BATCH = 16  # starts that are timed together
GRIDS = (12, 16, 18, 20, 24, 32)
STEPS = (0.2, 0.1, 0.05)
PART = 20  # the full-order solver's steps are fixed, so it is timed on one part in this many
CPU = torch.device("cpu")


@dataclass(frozen=True)
class _Flow:
    settings: Simulation
    test: sr.Snapshots
    starts: Tensor

    def solver(self, points: int, dt: float, starts: Tensor, t: Tensor) -> Callable[[], sr.Snapshots]:
        pde = make_pde(self.settings.model_copy(update={"points": points}), CPU)
        return partial(pde.simulate, _on_grid(starts, points), t, dt)

    def error(self, points: int, dt: float) -> float:
        try:
            u = self.solver(points, dt, self.test.u[:, 0], self.test.t)().u
        except sr.InputError:  # it blew up
            return math.inf
        pairs = zip(u, self.test.u, strict=True)
        return sum(float(sr.relative_error(_on_grid(a, b.shape[-1])[None], b[None])) for a, b in pairs) / len(u)

    def seconds(self, points: int, dt: float, quick: bool) -> Seconds:
        """For one forecast of the batch."""
        t = self.test.t
        part = t[: len(t) // PART + 1]
        seconds = median_of(self.solver(points, dt, self.starts, part), quick)[0]
        return Seconds([run * float(t[-1] / part[-1]) / len(self.starts) for run in seconds.runs])


def run(quick: bool, folder: Path | None = None) -> None:
    with trained(quick, folder) as found:
        if found is not None:
            _measure(found, quick)


@contextmanager
def trained(quick: bool, folder: Path | None) -> Iterator[Path | None]:
    """The folder of a run of `train kolmogorov`: the one given, or a new one. A quick run says that it has none."""
    if folder is None and quick:
        report.say("Kolmogorov flow is not run: training takes minutes. Give --run a folder of `train kolmogorov`.")
    if folder is not None or quick:
        yield folder
        return
    with TemporaryDirectory() as out:
        with redirect_stdout(sys.stderr):
            train.main(["kolmogorov", "--out", out, "--device", "cpu"])
        (metrics,) = Path(out).rglob("metrics.json")
        yield metrics.parent


def simulated(folder: Path) -> tuple[Simulation, dict[str, sr.Snapshots]]:
    """A run's settings and its splits, from the package's cache."""
    settings = load_config([str(folder / "config.yaml")], {}).simulation
    return settings, simulate_splits(make_pde(settings, CPU), settings, Cache(), Screen(quiet=True))


def _measure(folder: Path, quick: bool) -> None:
    metrics, model = json.loads((folder / "metrics.json").read_text()), sr.load_model(folder / "sr_opinf.safetensors")
    settings, splits = simulated(folder)
    test, seen = splits["test"], splits["train"]
    flow, t = _Flow(settings, test, torch.cat([test.u[:, 0], seen.u[:, 0]])[:BATCH]), test.t
    error = metrics["models"]["sr_opinf"]["splits"]["test"]["mean"] or math.inf
    report.say(
        f"The model has {model.rank} modes, and a mean error of {percent(error)} on {len(test)} test runs. "
        f"Times are for one forecast to t = {t[-1]:g} "
        f"in a batch of {len(flow.starts)}. {RULE} Full-order ones are scaled up from 1/{PART} of the span, "
        "and a coarse grid's leaves out the interpolation to the fine one."
    )
    full = flow.seconds(settings.points, settings.dt, quick)
    rows = [[f"Full order, {settings.points} x {settings.points}, dt {settings.dt:g}", "", duration(full)]]
    if (equal := _coarsest(flow, error)) is not None:
        points, dt, own = equal
        coarse = flow.seconds(points, dt, quick)
        rows.append(
            [f"Full order, {points} x {points}, dt {dt:g}", percent(own), duration(coarse), times(full / coarse)]
        )
    calls = {
        f"Reduced: {len(t)} states, from fields": lambda: model.integrate(model.encode(flow.starts), t),
        "Reduced: the last field": partial(model.predict, flow.starts, t[[0, -1]]),
        f"Reduced: all {len(t)} fields": partial(model.predict, flow.starts, t),
    }
    for name, call in calls.items():
        call()  # loads its kernels
        reduced = median_of(call, quick)[0] / len(flow.starts)
        rows.append([name, "", duration(reduced), times(full / reduced)])
    rows[-1][1] = percent(error)
    report.table(["Forecast", "Mean test error", "Time", "Faster by"], rows)
    fit = metrics["fit_seconds"]
    report.say(
        f"Learning the equation and the model took {duration(fit)}. With all fields written, that has paid for itself "
        f"after {_payback(fit, full - reduced)}, or {_payback(fit + len(seen) * full, full - reduced)} if the "
        f"{len(seen)} training runs count too."
        + (f" Against the coarse grid it takes {_payback(fit, coarse - reduced)}." if equal else "")
    )


def _coarsest(flow: _Flow, bar: float) -> tuple[int, float, float] | None:
    """The first grid that errs no more than `bar`, its longest such step, and that error."""
    for points in GRIDS:
        if (finest := flow.error(points, STEPS[-1])) <= bar:
            longer = ((dt, flow.error(points, dt)) for dt in STEPS[:-1])
            return points, *next((pair for pair in longer if pair[1] <= bar), (STEPS[-1], finest))
    return None


def _on_grid(u: Tensor, points: int) -> Tensor:
    return resample(resample(u, points).mT, points).mT


def _payback(cost: float, saving: float) -> str:
    return f"{number(math.ceil(cost / saving))} forecasts" if saving > 0 else "no number of forecasts"
