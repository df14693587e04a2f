"""State estimation beside the DAPPER package, on its Kuramoto-Sivashinsky case."""

import math
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np

import sropinf_torch as sr

from . import report
from .report import duration, number, times

CYCLES, SEEDS, TRAINING, MEMBERS = 2000, 3, 300, 20


def run(quick: bool) -> None:
    try:
        with redirect_stdout(sys.stderr):
            import dapper
            import dapper.da_methods as methods
            from dapper.mods.KS.bocquet2019 import HMM
            from dapper.tools import progressbar
    except ModuleNotFoundError as error:
        report.say(f"Not run: `{error.name}` is missing; install the `dapper` package.")
        return
    progressbar.disable_progbar = True
    cycles, seeds = (TRAINING, 1) if quick else (CYCLES, SEEDS)
    HMM.tseq.BurnIn, HMM.tseq.Ko = 0, cycles - 1

    def simulated(seed: int) -> tuple[np.ndarray, np.ndarray]:
        dapper.set_seed(seed)
        return HMM.simulate()

    clean = simulated(1000)[0][HMM.tseq.kko][-TRAINING:]
    equation = sr.identify(sr.Snapshots(clean, np.arange(TRAINING), 32 * math.pi))
    ensemble = partial(methods.EnKF, "Sqrt", N=MEMBERS, infl=1.03, rot=True)  # as DAPPER suggests for this case
    filters: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
        "`assimilate`, 20 members, a learned equation": partial(_ours, equation, HMM),
        "DAPPER's EnKF, 20 members": partial(_theirs, ensemble, HMM),
    }
    errors, seconds = ({name: list[float]() for name in filters} for _ in range(2))
    for seed in range(1, seeds + 1):
        truth, readings = simulated(seed)
        for name, estimated in filters.items():
            start = time.process_time()
            mean = estimated(truth, readings)
            seconds[name].append((time.process_time() - start) / cycles)
            errors[name].append(np.sqrt(np.mean((mean - truth[HMM.tseq.kko]) ** 2, 1)).mean())
    report.say(
        f"The mean analysis RMSE over {cycles:,} cycles, for each seed, on DAPPER's own truth and readings. DAPPER has "
        "the true equation and tuned settings. The time is the processor's, as the median over the seeds, and includes "
        "each package's statistics."
    )
    medians = {name: statistics.median(runs) for name, runs in seconds.items()}
    ours = next(iter(medians.values()))
    rows = (
        [name, ", ".join(map(number, errors[name])), duration(median), times(median / ours)]
        for name, median in medians.items()
    )
    report.table(["Filter", "RMSE", "Time per cycle", "Time over ours"], rows)


def _ours(equation: sr.Equation, case: Any, truth: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """It starts as DAPPER does, from an ensemble one time unit before the first reading."""
    values = np.stack([np.full(case.Nx, np.nan), *readings])
    observations = sr.Observations(values, np.arange(len(values)), noise=1.0)
    return sr.assimilate(equation, observations, start=case.X0.sample(MEMBERS)).u[1:].numpy()


def _theirs(method: Callable[[], Any], case: Any, truth: np.ndarray, readings: np.ndarray) -> np.ndarray:
    experiment = method()
    experiment.assimilate(case, truth, readings)
    return experiment.stats.mu.a
