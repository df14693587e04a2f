"""Forecasts from other groups' files with nothing tuned, beside standard operator inference."""

import math
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import sropinf_torch as sr

from . import report
from .probes import warm_up
from .process import CommandFailed, train
from .report import duration, percent
from .timing import timed

HOLDOUT = 0.3
NOISE, SEEDS = 0.01, range(5)
HEADER = ("Ours: error", "Rank", "Wall time", "`opinf`: error", "Rank", "Time", "Derivative")


@dataclass(frozen=True)
class Case:
    file: str
    peer_rank: int


CASES = (Case("ks_beating.mat", 12), Case("burgers.mat", 12), Case("kdv_soliton.mat", 2))


def run(quick: bool) -> None:
    if not (folder := os.environ.get("SROPINF_TEST_DATA")):
        report.say(f"Not run: set SROPINF_TEST_DATA to a folder with {', '.join(c.file for c in CASES)}.")
        return
    report.say(
        f"Both models see the first {1 - HOLDOUT:.0%} of the time span, forecast from the first snapshot, and are "
        f"scored on the rest. Our time is one run of `python -m sropinf_torch.train FILE --holdout {HOLDOUT}`, with "
        "start-up and figures, and with kernels cached. `opinf` fits linear and quadratic terms, and searches its "
        "penalty on the training window. It is shown with the derivative estimator that has the least holdout "
        "error, and its time is that one search and forecast alone."
    )
    warm_up()
    paths = {case: Path(folder, case.file).resolve() for case in CASES[: 1 if quick else None]}
    rows = ([f"`{case.file}`", *_compare(path, _load(path).u[0].numpy(), case, quick)] for case, path in paths.items())
    report.table(["File", *HEADER], rows)
    report.say(f"`{CASES[0].file}` with white noise of {NOISE:.0%} of its RMS, scored against the clean field:")
    seeds = SEEDS[: 1 if quick else None]
    report.table(["Seed", *HEADER], ([str(seed), *_noisy(paths[CASES[0]], seed, quick)] for seed in seeds))


def _load(path: Path) -> sr.Snapshots:
    return sr.load_snapshots(path, quiet=True)


def _noisy(path: Path, seed: int, quick: bool) -> list[str]:
    data = _load(path)
    clean = data.u[0].numpy()
    noise = NOISE * np.sqrt(np.mean(clean**2)) * np.random.default_rng(seed).standard_normal(clean.shape)
    with TemporaryDirectory() as folder:
        noisy = Path(folder, "noisy.npz")
        np.savez(noisy, u=clean + noise, t=data.t.numpy(), x=data.grid.x[0].numpy())
        return _compare(noisy, clean, Case(noisy.name, CASES[0].peer_rank), quick)


def _compare(path: Path, truth: np.ndarray, case: Case, quick: bool) -> list[str]:
    data = _load(path)
    u, t = data.u[0].numpy(), data.t.numpy()
    seen = np.count_nonzero(t - t[0] <= (1 - HOLDOUT + 1e-9) * (t[-1] - t[0]))  # as the command splits
    return [*_ours(path, u[0], t, truth[seen:]), *_peer(u[:seen], t, truth[seen:], case.peer_rank, quick)]


def _ours(path: Path, u0: np.ndarray, t: np.ndarray, holdout: np.ndarray) -> list[str]:
    with TemporaryDirectory() as out:
        try:
            seconds, folder = train(Path(out), path, "--holdout", HOLDOUT)
        except CommandFailed as failure:
            return [f"failed: {failure}", "", ""]
        model = sr.load_model(folder / "sr_opinf.safetensors")
    error = _error(model.predict(u0, t).u[0].numpy(), holdout)
    return [percent(error), str(model.rank), duration(seconds)]


def _peer(seen: np.ndarray, t: np.ndarray, holdout: np.ndarray, rank: int, quick: bool) -> list[str]:
    try:
        from .standard import ESTIMATORS, forecast
    except ModuleNotFoundError as error:
        return [report.missing(error)]
    outcomes = []
    for estimator in list(ESTIMATORS)[: 1 if quick else None]:
        seconds, u = timed(partial(forecast, seen, t, rank, estimator))
        outcomes.append((_error(u, holdout), seconds, estimator))
    least, seconds, estimator = min(outcomes)
    return [percent(least), str(rank), duration(seconds), estimator]


def _error(forecast: np.ndarray, holdout: np.ndarray) -> float:
    """Infinite for a forecast that failed."""
    error = float(sr.relative_error(forecast[-len(holdout) :], holdout))
    return error if math.isfinite(error) else math.inf
