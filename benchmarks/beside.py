"""This checkout beside another, such as a release. They take turns, so that a change in load falls on both."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import sropinf_torch as sr

from . import report
from .process import ROOT, Run, python
from .report import duration
from .timing import Seconds
from .work import ATOL, RTOL, Work, experiment

FEW, MANY, INTENSITY = 100, 4100, 0.12
Measure = Callable[[Path], float]  # the seconds that a checkout takes


@dataclass(frozen=True)
class Bench:
    folder: Path

    def python(self, checkout: Path, *arguments: object) -> Run:
        return python("-P", *arguments, PYTHONPATH=checkout)  # -P keeps the working folder off the path

    def command(self, name: str, *arguments: object) -> Measure:
        line = ("-m", f"sropinf_torch.{name}", *arguments, "--out", self.folder, "--device", "cpu")
        return lambda checkout: self.python(checkout, *line).seconds

    def solver(self, name: str, work: Work, options: dict[str, Any]) -> Measure:
        model, starts = self.folder / f"{name}.safetensors", self.folder / f"{name}.npz"
        work.model.save(model)
        np.savez(starts, y0=work.y0.numpy(), t=work.t.numpy())
        line = (Path(__file__).with_name("turn.py"), model, starts)
        return lambda at: float(self.python(at, *line, json.dumps(options)).output)


def run(quick: bool) -> None:
    if not (other := os.environ.get("SROPINF_BESIDE")):
        report.say("Not run: set SROPINF_BESIDE to the folder of another checkout.")
        return
    checkouts, repeats, rows = (ROOT, Path(other).resolve()), 1 if quick else 3, []
    with TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for checkout in checkouts:  # fills the caches of data and of kernels
            bench.command("train", checkout / "configs" / "multi.yaml")(checkout)
        for name, measure in _measures(bench, checkouts[1]).items():
            turns = [list(map(measure, checkouts)) for _ in range(repeats)]
            here, there = map(Seconds, zip(*turns, strict=True))
            rows.append([name, duration(here), duration(there), f"{here / there:.2f}"])
    report.say(f"Data and kernels are cached. Each time is the median of {repeats}. Solvers' times are per member.")
    report.table(["What", "This checkout", "The other", "Share"], rows)


def _measures(bench: Bench, other: Path) -> dict[str, Measure]:
    multi, state = experiment("multi"), experiment("single").train.u[0, 0]
    model, file = multi.model, bench.folder / "state.npy"
    np.save(file, state.numpy())
    starts = sr.perturb(state, model.grid, 1000, INTENSITY)
    tolerances = {"rtol": RTOL, "atol": ATOL}
    solver = bench.solver("ensemble", Work(model, multi.train.t, starts, model.encode(starts)), tolerances)
    ensemble = (bench.folder / "ensemble.safetensors", file, "--until", 10, "--intensity", f"{INTENSITY:.0%}")
    few, many = (
        bench.command("evaluate", *ensemble, "--rtol", RTOL, "--atol", ATOL, "--members", n) for n in (FEW, MANY)
    )
    eager = tolerances | {"backend": "torch", "method": "radau"}
    return {
        "`train configs/auto.yaml`": bench.command("train", other / "configs" / "auto.yaml"),
        f"`evaluate` of {FEW} members": few,
        "Each further member in `evaluate`": lambda checkout: (many(checkout) - few(checkout)) / (MANY - FEW),
        "The solver alone, on those members": solver,
        "PyTorch Radau, on the paper's model": bench.solver("paper", Work.of(model, multi.tests), eager),
    }
