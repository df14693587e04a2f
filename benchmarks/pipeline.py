"""The paper's ensemble experiment from start to finish, and how fast the commands answer."""

import json
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import sropinf_torch as sr

from . import report
from .process import CommandFailed, python, train
from .report import duration, failures, percent, times
from .timing import Seconds, median_of
from .work import Experiment, Work, experiment

ROLLOUTS = 3  # of each model, in the authors' package


def run(quick: bool) -> None:
    cold, warm = _ours(quick)
    rows = [["Ours, kernels cached", duration(warm)], ["Ours, compiling the kernels too", duration(cold)]]
    try:
        theirs = _theirs(experiment("multi"), quick)
    except ModuleNotFoundError as error:
        rows.append(["`sr-opinf`", report.missing(error)])
    else:
        rows[0] += [times(theirs / warm)]
        rows[1] += [times(theirs / cold)]
        rows.append(["`sr-opinf`, simulations and rollouts alone, extrapolated", duration(theirs)])
    report.table(["Run", "Wall time", "Ours is faster by"], rows)
    report.table(["Command", "Wall time"], (_help(name, quick) for name in ("train", "evaluate", "predict")))


def _ours(quick: bool) -> tuple[float, float]:
    """Two runs with no cached data. The first fills an empty kernel cache, and the second reads it."""
    arguments = ["configs/multi.yaml", *(["--set", "simulation.duration=1"] if quick else [])]
    with TemporaryDirectory() as name:
        folder = Path(name)
        (cold, _), (warm, last) = (
            train(folder / run, *arguments, SROPINF_CACHE=folder / f"{run}_data", NUMBA_CACHE_DIR=folder / "numba")
            for run in ("cold", "warm")
        )
        models = json.loads((last / "metrics.json").read_text())["models"]
    outcomes = (
        f"`{model}` {failures(np.array([e for s in found['splits'].values() for e in s['errors']], float))}"
        for model, found in models.items()
    )
    report.say(
        f"Ours is one run of `python -m sropinf_torch.train {' '.join(arguments)}` with no cached data: start-up, "
        f"simulations, fits, rollouts and figures. Failed rollouts: {', '.join(outcomes)}."
    )
    return cold, warm


def _theirs(multi: Experiment, quick: bool) -> float:
    settings, splits = multi.config.simulation, [multi.train, *multi.tests]
    members = sum(map(len, splits))
    per_unit, measured = _full_order(multi, quick)
    parts = [
        (f"Burn-in, {settings.burn_in:g} time units", measured, per_unit * settings.burn_in),
        (f"{members} trajectories of {settings.duration:g}", "the same", per_unit * settings.duration * members),
    ]
    galerkin = sr.galerkin(multi.pde, multi.train, multi.model.rank, template=multi.config.model.template)
    for name, model in (("S-R OpInf", multi.model), ("S-R Galerkin", galerkin)):
        each, measured = _rollout(Work.of(model, splits).subset(1 if quick else ROLLOUTS), quick)
        parts.append((f"{members} rollouts of {name}", measured, each * members))
    report.table(["In `sr-opinf`", "Measured", "Extrapolated"], ([a, b, duration(c)] for a, b, c in parts))
    return sum(seconds for *_, seconds in parts)


def _full_order(multi: Experiment, quick: bool) -> tuple[float, str]:
    """Seconds per time unit, and how they were measured."""
    from .authors import full_solver

    settings, last = multi.config.simulation, 5 if quick else -1
    u, span = multi.train.u[0].numpy(), float(multi.train.t[last])
    solve = full_solver(u[0], settings.nu, settings.length, settings.dt, round(span / settings.dt))
    seconds, end = median_of(solve, quick)
    gap = np.linalg.norm(end - u[last]) / np.linalg.norm(u[last])
    return seconds / span, f"{duration(seconds)} for {span:g} time units, ending {gap:.0e} from ours"


def _rollout(work: Work, quick: bool) -> tuple[float, str]:
    from .authors import reduced_solver

    seconds, y = median_of(reduced_solver(work), quick)
    gaps = work.distances(y, work.model.decode(work.solve()))
    each, largest = seconds / len(work), percent(report.finished(gaps).max())
    return each, f"{duration(each)} each, within {largest} of ours; {failures(gaps)} failed"


def _help(command: str, quick: bool) -> list[str]:
    name = f"`python -m sropinf_torch.{command} --help`"
    call = partial(python, "-m", f"sropinf_torch.{command}", "--help")
    try:
        seconds = Seconds([call().seconds for _ in range(1 if quick else 3)])
    except CommandFailed as error:
        return [name, f"failed: {error}"]
    return [name, duration(seconds)]
