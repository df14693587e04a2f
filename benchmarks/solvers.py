"""The same reduced model in every solver."""

import json
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from torch import Tensor

import sropinf_torch as sr

from . import compilation, report
from .contenders import CONTENDERS, DOPRI5, NUMBA, SCIPY, TORCH, TSIT5, Contender, ours, scipy
from .full_order import full_order_rows
from .machine import matmul_rate
from .process import python
from .report import duration, failures, finished, number, percent, scientific, times
from .timing import RULE, median_of, timed
from .work import ATOL, RTOL, Work, experiment

FLOPS = 75e6  # an estimate, for one trajectory of the 20-mode model
TIGHT = 1e-8


@dataclass(frozen=True)
class Result:
    members: list[int]
    seconds: float  # per trajectory
    setup: float
    distances: np.ndarray


def run(quick: bool) -> None:
    multi = experiment("multi")
    work = Work.of(multi.model, multi.tests).subset(6 if quick else None)
    report.say(
        f"The {work.model.rank}-mode model of `configs/multi.yaml` on {len(work)} test trajectories: t to "
        f"{work.t[-1]:g}, {len(work.t)} outputs, float64, rtol {RTOL:g}, atol {ATOL:g}. {RULE} Set-up and "
        "compilation are timed apart."
    )
    reference = _reference(work, quick)
    results, rows = {}, []
    for contender in CONTENDERS:
        try:
            results[contender] = _measure(contender, work, reference, quick)
        except ModuleNotFoundError as error:
            rows.append([contender.name, report.missing(error)])
        else:
            rows.append(_row(contender, results[contender], results[NUMBA]))
    header = ["Solver", "Per trajectory", "Ours is faster by"]
    report.table([*header, "Mean distance", "Ours, same members", "Largest distance", "Failed"], rows)
    rows = [*_checks(results), *_limit(results[NUMBA]), _latency(work, quick), *_compilation(work, results)]
    report.table(["Measure", "Value"], rows)
    _other_models(work, quick)


def _reference(work: Work, quick: bool) -> Tensor:
    """Converged fields, checked by a solver that shares neither method nor right-hand side with ours."""
    fields = work.model.decode(work.solve(TIGHT, TIGHT / 1000))
    count = 1 if quick else 2
    other = scipy(work.subset(count), "DOP853", rtol=1e-11, atol=1e-13)()
    gap = work.distances(other, fields[work.spread(count)]).max()
    if not gap < 10 * TIGHT:
        raise RuntimeError(f"the reference is {gap:.1e} from DOP853's solution, too far to judge others by")
    report.say(
        f"Distance is the field's relative error against our solution at rtol {TIGHT:g}. On {count} member(s), "
        f"that is within {gap:.0e} of SciPy's DOP853 at rtol 1e-11. Serial solvers run a subset, on one core."
    )
    return fields


def _measure(contender: Contender, work: Work, reference: Tensor, quick: bool) -> Result:
    count = 1 if quick and contender.members else contender.members
    part, members = work.subset(count), work.spread(count)
    setup, solve = timed(lambda: contender.prepare(part))
    seconds, y = median_of(solve, quick)
    return Result(members, seconds / len(part), setup, work.distances(y, reference[members]))


def _row(contender: Contender, result: Result, numba: Result) -> list[str]:
    ratio, sound = result.seconds / numba.seconds, finished(result.distances)
    return [
        contender.name,
        duration(result.seconds),
        "" if result is numba else times(ratio),
        scientific(sound.mean()),
        "" if result is numba else scientific(numba.distances[result.members].mean()),
        scientific(sound.max()),
        failures(result.distances),
    ]


def _checks(results: dict[Contender, Result]) -> list[list[str]]:
    rows, radau = [], results[SCIPY]
    for contender in (NUMBA, TORCH[0]):
        ratio = results[contender].distances[radau.members].mean() / radau.distances.mean()
        name = f"{contender.name}: mean distance over SciPy's, on the same members"
        rows.append([name, times(ratio)])
    fastest = min(TORCH, key=lambda contender: results[contender].seconds)
    ratio = results[DOPRI5].seconds / results[fastest].seconds
    return [*rows, [f"{fastest.name}: speed over torchdiffeq's", times(ratio)]]


def _limit(numba: Result) -> list[list[str]]:
    rate = matmul_rate()
    name = f"The limit: {FLOPS / 1e6:g} Mflop at the matrix-multiply rate, {number(rate / 1e9)} Gflop/s"
    return [[name, duration(FLOPS / rate)], ["Our time over the limit", times(numba.seconds * rate / FLOPS)]]


def _latency(work: Work, quick: bool) -> list[str]:
    one = work.subset(1)
    seconds = median_of(one.solve, quick)[0]
    whole = median_of(lambda: one.model.predict(one.truth[:, 0], one.t, rtol=RTOL, atol=ATOL, method="radau"), quick)[0]
    return ["One trajectory alone: `integrate`; `predict`", f"{duration(seconds)}; {duration(whole)}"]


def _compilation(work: Work, results: dict[Contender, Result]) -> list[list[str]]:
    with TemporaryDirectory() as folder:
        work.model.save(path := Path(folder, "model.safetensors"))
        runs = (python("-m", compilation.__name__, path, NUMBA_CACHE_DIR=Path(folder, "numba")) for _ in range(2))
        cold, warm = (json.loads(run.output) for run in runs)
    rows = [
        ["Ours: import Numba and compile radau, once", duration(cold[0])],
        ["Ours: then compile tsit5, once", duration(cold[1])],
        ["Ours: import Numba and load both, in each later process", duration(sum(warm))],
    ]
    if TSIT5 in results:
        rows.append(["diffrax: import JAX and compile, in each process", duration(results[TSIT5].setup)])
    return rows


def _other_models(work: Work, quick: bool) -> None:
    multi, single = experiment("multi"), experiment("single")
    larger = sr.fit(multi.train, 28, (1e-21, 1e-19, 5.72))
    works = {
        # Most perturbed states make this model diverge, and a failure's time says nothing of its speed.
        "`configs/single.yaml`, on its own wave": Work.of(single.model, [single.train] * len(work)),
        "`configs/multi.yaml`": work,
        "the same training data": Work.of(larger, multi.tests).subset(len(work)),
    }
    rows = []
    for source, other in works.items():
        seconds, y = median_of(ours(other, "radau"), quick)
        rows.append((f"{other.model.rank} modes, from {source}", seconds, other.distances(y, other.truth)))
    _, baseline, errors = rows[1]
    rows += full_order_rows(work, multi.config.simulation, finished(errors).mean(), quick)
    report.heading("Other ranks, and the full equation", 3)
    report.say(
        f"Our own solvers on {len(work)} trajectories. The 5-mode model knows only the unperturbed wave, so it "
        "runs copies of that; the others run the test trajectories. Errors are against the configs' full-order "
        "data, over the members that finish. The full-order grid is refined until it beats the mean error of the "
        f"{work.model.rank}-mode model, and its step then grows until it no longer does."
    )
    report.table(
        ["Model", "Per trajectory", f"Over {work.model.rank} modes", "Mean error", "Largest error", "Failed"],
        (
            [name, duration(seconds / len(work)), times(seconds / baseline), *_summary(errors)]
            for name, seconds, errors in rows
        ),
    )


def _summary(errors: np.ndarray) -> list[str]:
    return [percent(finished(errors).mean()), percent(finished(errors).max()), failures(errors)]
