"""The emulator beside persistence, the mean and PyDMD on other groups' files, on APEBench, and on larger data."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import sropinf_torch as sr
from sropinf_torch.experiment.run.scoring import before_holdout
from sropinf_torch.space.snapshots import picked

from . import dmd, report
from .corpus.cases import loaded_files
from .process import probe
from .report import duration, memory, number, percent, times
from .timing import timed

HOLDOUT, AHEAD, ORIGINS, LEVEL = 0.3, 20, 24, 0.9
_MOST_RUNS = 8  # PyDMD takes a search for each.
_NETWORKS = {"burgers": 0.013, "kdv": 0.08, "ks": 0.16}  # the best scores in APEBench's paper, read off its chart
_HEADER = ("File", "Snapshots", "Holdout", f"{AHEAD} ahead", "Worst lead", "In band", "Time", "PyDMD", "Its choice")


def run(quick: bool) -> None:
    if folder := os.environ.get("SROPINF_TEST_DATA"):
        report.say(
            "Errors are relative to the fluctuation about the training mean. The holdout is continued from the end of "
            f"the training data. The next two columns pool forecasts from {ORIGINS} origins in the holdout; the worst "
            "lead has the largest ratio of our error to the smaller of persistence's and the mean's. PyDMD continues "
            "each run by itself."
        )
        files = (pair for pair in loaded_files(Path(folder)) if not quick or pair[0] == "ostia.nc")
        report.table(_HEADER, ([f"`{name}`", *_row(data)] for name, data in files))
        if not quick:
            _apebench(Path(folder) / "apebench")
    else:
        report.say("Other groups' files were not run: SROPINF_TEST_DATA is not set.")
    _scaling(*((40, 16) if quick else (300, 128)))


def _row(data: sr.Snapshots) -> list[str]:
    record, t = before_holdout(data, HOLDOUT), data.timetable.times
    seen, count, mean = record.counts[0], data.counts[0], record.u.mean((0, 1))
    try:
        seconds, model = timed(lambda: sr.emulate(record))
    except sr.InputError as error:
        return [str(count), f"refused: {error}"]

    def squares(u: Tensor, start: int) -> Tensor:
        return model.layout.energy(model.layout.pack(u - data.u[:, start:])).sum(0).nan_to_num(np.inf)

    def holdout(u: Tensor) -> str:
        return percent(float((squares(u, seen).sum() / squares(mean, seen).sum()).sqrt()))

    sums = torch.zeros(3, count - seen, dtype=torch.float64)
    for start in np.unique(np.linspace(seen, count, ORIGINS, endpoint=False).astype(int)).tolist():
        before = picked(data, range(len(data)), data.timetable.valid.cumsum(1) <= start)
        rivals = model.predict(before, t[:, start:]).u, data.u[:, start - 1 : start], mean
        sums[:, : count - start] += torch.stack([squares(u, start) for u in rivals])
    ratios, forecast = (sums[0] / sums[1:].amin(0)).sqrt(), model.predict(record, t[:, seen:])
    low, high, truth = (
        torch.view_as_real(u) if u.is_complex() else u for u in (*forecast.band(LEVEL), data.u[:, seen:])
    )
    ahead = percent(float((sums[0] / sums[2]).sqrt()[AHEAD - 1])) if count - seen >= AHEAD else ""
    worst = f"{ratios.max():.2f} at {ratios.argmax() + 1}"
    inside = float(((low <= truth) & (truth <= high))[truth.isfinite()].double().mean())
    cells = [str(count), holdout(forecast.u), ahead, worst, percent(inside), duration(seconds)]
    if len(data) > _MOST_RUNS:
        return [*cells, "not run: too many runs"]
    try:
        channels = (model.layout.pack(record.u) * data.grid.weights.sqrt()).numpy()
        found = [dmd.continued(u, own[:seen].numpy(), own[seen:].numpy()) for u, own in zip(channels, t, strict=True)]
    except ModuleNotFoundError as error:
        return [*cells, report.missing(error)]
    theirs = model.layout.unpack(torch.from_numpy(np.stack([u for u, _ in found])) / data.grid.weights.sqrt())
    return [*cells, holdout(theirs), found[0][1]]


def _apebench(folder: Path) -> None:
    report.heading("APEBench", 3)
    report.say("With `memory=1`. The score is the geometric mean over steps 1 to 100 of the mean relative error.")
    rows = []
    for name, network in _NETWORKS.items():
        with np.load(folder / f"{name}.npz") as arrays:
            train, test = arrays["train"], torch.from_numpy(arrays["test"]).double()
        model = sr.emulate(sr.Snapshots(train, np.arange(train.shape[1]), train.shape[2]), memory=1)
        misses = (model.predict(test[:, 0], np.arange(test.shape[1])).u - test).norm(dim=2) / test.norm(dim=2)
        rows.append([name, number(float(misses.mean(0)[1:].log().mean().exp())), number(network)])
    report.table(("Scenario", "Ours", "APEBench's best network"), rows)


def _scaling(count: int, points: int) -> None:
    report.heading("Ten times the size", 3)
    report.say("Two pulses that cross, with 1% noise. Each is learned in a fresh process.")
    sizes = ((count, points), (10 * count, points), (count, 10 * points))
    found = [probe("emulate", *size) for size in sizes]

    def cells(own: dict[str, float]) -> list[str]:
        slower, larger = (times(own[key] / max(found[0][key], 1e-9)) for key in ("seconds", "added"))
        return [duration(own["seconds"]), slower, memory(own["added"]), larger]

    rows = ([*map(str, size), *cells(own)] for size, own in zip(sizes, found, strict=True))
    report.table(("Snapshots", "Points", "Time", "Growth", "Peak above baseline", "Growth"), rows)
