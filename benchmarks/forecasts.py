"""Default forecasts: beside diffrax at its best, and beside the checkout that SROPINF_BESIDE names."""

import math
import os
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

import sropinf_torch as sr

from . import report
from .beside import Bench
from .contenders import Solve, compiled_tsit5
from .example import simulated, trained
from .process import ROOT
from .report import duration, scientific, times
from .timing import Seconds, timed
from .work import Work, experiment

MEMBERS, TURNS, SCORED_TIMES = 64, 9, 21
RTOLS = (1e-3, 1e-4)
ATOLS = np.logspace(-3, -6, 25).tolist()  # as shares of the states' RMS


def run(quick: bool, folder: Path | None = None) -> None:
    count, multi = 8 if quick else MEMBERS, experiment("multi")
    paper = Work.of(multi.model, multi.tests).subset(count)
    error = np.nanmean(paper.distances(paper.solve(1e-6, 1e-9), paper.truth))
    report.say(
        f"Batches have {count} members. Distance is the field's mean relative error against a solution at rtol 1e-7. "
        f"A tuned solver has the fastest precision and tolerances found that keep it within the limit. Solvers take "
        f"turns, and each time is the median of {1 if quick else TURNS}."
    )
    _compare(f"The paper's model, which errs by {error:.1e}. The limit is a tenth of that.", paper, error / 10, quick)
    with trained(quick, folder) as found:
        if found is None:
            return
        model, test = sr.load_model(found / "sr_opinf.safetensors"), simulated(found)[1]["test"]
    error = float(sr.relative_error(model.predict(test.u[:, 0], test.t).u, test.u).mean())
    starts = test.u[:, : math.ceil(count / len(test))].flatten(0, 1)[:count]
    flow = Work(model, test.t, starts[:, None], model.encode(starts))
    _compare(f"Kolmogorov flow, whose model errs by {error:.1e}. The limit is our default's distance.", flow, 0, quick)
    if other := os.environ.get("SROPINF_BESIDE"):
        _beside(flow, Path(other).resolve())


def _compare(title: str, work: Work, limit: float, quick: bool) -> None:
    """A limit of 0 stands for the distance of our default."""

    def ours(members: slice = slice(None), **options: Any) -> torch.Tensor:
        return work.model.integrate(work.y0[members], work.t, **options).y

    every = len(work.t) // (SCORED_TIMES - 1)
    reference = work.model.decode(ours(rtol=1e-7)[:, ::every])

    def distance(solve: Solve) -> float:
        return float(work.distances(solve()[:, ::every], reference).mean())

    settings, scale = work.model.solver_settings(), work.model.basis.amplitude
    rows: dict[str, tuple[Solve, str]] = {
        "Ours, by default": (ours, _in_words(settings["precision"], settings["rtol"], settings["atol"] / scale)),
        'Ours, with `precision="float64"`': (partial(ours, precision="float64"), ""),
    }
    limit = limit or distance(ours)

    def tuned(solvers: dict[str, Callable[..., Any]]) -> tuple[Solve, str]:
        found = []
        for precision, solver in solvers.items():
            for rtol in RTOLS[quick:]:
                ladder = [partial(solver, rtol=rtol, atol=share * scale) for share in ATOLS]
                rung = bisect_left(ladder, True, key=lambda solve: distance(solve) <= limit)
                if rung < len(ladder):
                    seconds = min(timed(ladder[rung])[0] for _ in range(2))
                    found.append((seconds, ladder[rung], _in_words(precision, rtol, ATOLS[rung])))
        return min(found, key=lambda entry: entry[0])[1:]

    rows["Ours, tuned"] = tuned({name: partial(ours, precision=name) for name in ("float32", "float64")})
    try:
        peers = {name: compiled_tsit5(work, True, name) for name in ("float32", "mixed", "float64")}
        rows["diffrax Tsit5 on every core, tuned"] = tuned(peers)
    except ModuleNotFoundError as error:
        report.say(f"diffrax is {report.missing(error)}.")
    calls = [*(solve for solve, _ in rows.values()), partial(ours, slice(1))]
    turns = [[timed(call)[0] for call in calls] for _ in range(1 if quick else TURNS)]
    *batches, alone = map(Seconds, zip(*turns, strict=True))
    report.say(title)
    cells = [
        [name, words, scientific(distance(solve)), duration(seconds / len(work)), times(seconds / batches[2])]
        for (name, (solve, words)), seconds in zip(rows.items(), batches, strict=True)
    ]
    header = ["Solver", "Settings", "Distance", "Per trajectory", "Over ours, tuned"]
    report.table(header, [*cells, ["Ours, by default: one trajectory alone", "", "", duration(alone)]])


def _in_words(precision: str, rtol: float, share: float) -> str:
    return f"{precision}, rtol {rtol:.0e}, atol {share:.1e} of the RMS"


def _beside(work: Work, other: Path) -> None:
    rows = []
    with TemporaryDirectory() as folder:
        for name, part in {"In a batch": work, "Alone": work.subset(1)}.items():
            measure = Bench(Path(folder)).solver("flow", part, {})
            turns = [[measure(checkout) for checkout in (ROOT, other)] for _ in range(TURNS)]
            here, there = map(Seconds, zip(*turns, strict=True))
            rows.append([name, duration(here), duration(there), times(there / here)])
    report.table(["A default forecast of Kolmogorov flow", "This checkout", "The other", "Faster by"], rows)
