"""Time and peak memory at ten times the size, each in a fresh process."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from . import report
from .process import CommandFailed, Run, probe, python
from .report import duration, memory, times
from .timing import RULE
from .work import ATOL, RTOL, Experiment, experiment, resample

FACTOR = 10
INTENSITY = 0.12
HEADER = ("Snapshots", "Points", "Rank", "Time", "Growth", "Peak above baseline", "Growth", "Of the data", "Baseline")


def run(quick: bool) -> None:
    multi = experiment("multi")
    fixed = multi.config.model.model_dump(include={"rank", "penalty", "template"})
    report.heading("Fitting", 3)
    report.say(
        "`sr.fit` on trajectories of `configs/multi.yaml` with their derivatives, resampled in space. The "
        f"rank and penalty are the config's. {RULE} The baseline is the peak memory after the imports and a tiny fit, "
        "and the peak above it includes the data."
    )
    report.table(HEADER, _fit_rows(multi, fixed, *((2, 64) if quick else (16, 1024))))
    if not quick:
        report.say("With everything auto. More snapshots support a higher rank, so the search itself grows too.")
        try:
            report.table(HEADER, _fit_rows(multi, {}, 1, 64))
        except CommandFailed as error:
            report.say(f"**Failed**: {error}")
    _evaluation(multi, 20 if quick else 1000)


def _fit_rows(multi: Experiment, options: dict[str, Any], members: int, points: int) -> list[list[str]]:
    sizes = ((members, points), (FACTOR * members, points), (members, FACTOR * points))
    results = [_fit(multi, options, *size) for size in sizes]

    def growth(found: dict[str, Any], key: str) -> str:
        return "" if found is results[0] or not results[0][key] else times(found[key] / results[0][key])

    return [
        [
            f"{count * len(multi.train.t):,}",
            f"{width:,}",
            str(found["rank"]),
            duration(found["seconds"]),
            growth(found, "seconds"),
            memory(found["added"]),
            growth(found, "added"),
            times(found["added"] / (2 * 8 * count * len(multi.train.t) * width)),
            memory(found["baseline"]),
        ]
        for (count, width), found in zip(sizes, results, strict=True)
    ]


def _fit(multi: Experiment, options: dict[str, Any], members: int, points: int) -> dict[str, Any]:
    u = torch.cat([split.u for split in (multi.train, *multi.tests)])[:members]
    fields = {"u": resample(u, points).numpy(), "dudt": resample(multi.pde.rhs(u), points).numpy()}
    with TemporaryDirectory() as folder:
        path = Path(folder, "data.npz")
        np.savez(path, **fields, t=multi.train.t.numpy(), length=multi.config.simulation.length)
        return probe("fit", path, json.dumps(options))


def _evaluation(multi: Experiment, members: int) -> None:
    t = multi.train.t
    options = ["--until", f"{t[-1]:g}", "--intensity", f"{INTENSITY:.0%}", "--rtol", RTOL, "--atol", ATOL]
    report.heading("Evaluating", 3)
    report.say(
        f"One run of `python -m sropinf_torch.evaluate MODEL STATE {' '.join(map(str, options))} --members N`, "
        "with start-up and figures. The model is the config's, and the state is the end of its burn-in."
    )
    (small, small_failed), (large, large_failed) = (
        _evaluate(multi, count, options) for count in (members, FACTOR * members)
    )
    ratio = large.seconds / small.seconds
    report.table(
        ["Members", "Failed", "Wall time", "Peak memory", "Growth in time"],
        [
            [f"{members:,}", str(small_failed), duration(small.seconds), memory(small.peak)],
            [f"{FACTOR * members:,}", str(large_failed), duration(large.seconds), memory(large.peak), times(ratio)],
        ],
    )
    each = (large.seconds - small.seconds) / ((FACTOR - 1) * members)
    report.say(f"Without the start-up, each further member costs {duration(each)}.")


def _evaluate(multi: Experiment, members: int, options: list[Any]) -> tuple[Run, int]:
    """The run, and how many members failed."""
    with TemporaryDirectory() as folder:
        model, state = Path(folder, "model.safetensors"), Path(folder, "state.npy")
        multi.model.save(model)
        np.save(state, experiment("single").train.u[0, 0].numpy())
        arguments = [model, state, *options, "--members", members, "--out", folder, "--device", "cpu"]
        done = python("-m", "sropinf_torch.evaluate", *arguments)
        (metrics,) = Path(folder).rglob("metrics.json")
        (entry,) = json.loads(metrics.read_text())["models"].values()
    return done, sum(split["failed"] for split in entry["splits"].values())
