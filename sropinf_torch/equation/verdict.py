"""Whether a learned equation deserves trust, from its forecasts of snapshots that it did not see."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np
import torch

from ..errors import collecting_warnings, warn
from ..integrate.signal import Signal, map_values
from ..modelfile import finite
from ..tensors import evenly
from .candidates import Candidate
from .model import UNDER_RESOLVED, Equation
from .shooting import ShortForecasts
from .training import TrainingData
from .uniformity import nonuniformity
from .weak import Block

# The most that short forecasts may miss of the field's change, if long ones hold and if they do not. Only an equation
# that is all but exact can blame chaos.
_TRUSTED, _TRUSTED_IN_CHAOS = 0.05, 0.01
_TOLERANCES = (1e-5, 1e-6, 1e-8)
_NEGLIGIBLE = 3e-5
_MEMBERS, _VALUES = 4, 2**21  # runs that are forecast, and the values that are compared in each
_MOST_ALLOWANCE = 0.15  # for noise


def reject(equation: Equation, cause: str) -> Equation:
    cause += ". It is ill-posed, as if time ran backward" * equation.is_ill_posed
    cause += ". The data is under-resolved in space" * (equation.report.get("tail_share", 0.0) > UNDER_RESOLVED)
    verdict = (
        f"No equation of this kind explains the data, so do not trust this one: {cause}. Measured data, a part or a "
        "function of the state, and very coarse snapshots seldom have one."
    )
    unknown: Any = dict.fromkeys(("short_error", "validation_error", "fluctuation_error", "horizon", "rival"))
    equation.report = unknown | equation.report | {"trusted": False, "verdict": verdict, "cause": cause}
    equation.report["cause_code"] = "no_equation"
    warn("verdict", verdict)
    return equation


def judge(
    equation: Equation, candidate: Candidate, forecasts: ShortForecasts, rival: Equation | None, parts: list[Block]
) -> Equation:
    """Fill the equation's report from its short forecasts and from long ones, and warn of any doubts."""
    training, short = candidate.regression.training, forecasts.error
    allowance = min(forecasts.allowance, _MOST_ALLOWANCE)
    report = equation.report
    report |= {"short_error": finite(short), "noise": training.noise_share, "tail_share": training.tail_share}
    missed = f"the best one's short forecasts miss {min(short, 1):.0%} of the field's change"
    if not short <= _TRUSTED + allowance:
        return reject(equation, missed)
    steps = int(forecasts.steps * max(len(run.t) for run in training.runs)) + 10_000
    # The loosest tolerance that does the equation justice. Chaos amplifies the solver's error too.
    for rtol in _TOLERANCES[short < 1e-3 :]:
        equation.rtol = rtol
        error, fluctuation, horizon = _long_forecast(equation, training, steps)
        if not _NEGLIGIBLE < fluctuation < math.inf or 10 * rtol < short * forecasts.change:
            break
    report |= {"validation_error": finite(error), "fluctuation_error": finite(fluctuation), "horizon": horizon}
    if not math.isfinite(error):
        return reject(equation, f"the best one's forecast fails after a time of {horizon:.4g}")
    if horizon is not None and short > _TRUSTED_IN_CHAOS + allowance:
        return reject(equation, f"{missed}, and long ones are lost after a time of {horizon:.3g}")
    finding = nonuniformity(candidate, parts, short)
    if finding == "false_forcing":
        return reject(equation, "the best one's forcing stands in for coefficients that vary in space")
    report |= {"trusted": True, "verdict": None, "rival": None if rival is None else str(rival)}
    _warn_of_doubts(equation, training, candidate)
    if finding == "doubtful_forcing":
        report["rival"] = report["rival"] or "coefficients that vary in space, and no forcing"
        warn(
            "doubtful_forcing",
            "The data cannot tell the equation's forcing from coefficients that vary in space, so forecasts from "
            "other starts may be wrong. Add a trajectory from a different start.",
        )
    elif finding == "varying_coefficients":
        warn(
            "varying_coefficients",
            "Coefficients that vary in space explain the data far better than the equation's constant ones, so its "
            "terms may stand in for others. Test it on a run from a different start.",
        )
    return equation


def _long_forecast(equation: Equation, training: TrainingData, steps: int) -> tuple[float, float, float | None]:
    """From the first snapshot: the errors on the unseen end, and how long it takes to err by 10%, if it does."""
    layout, members = equation.layout, evenly(len(training.runs), _MEMBERS)
    runs = [training.runs[i] for i in members]
    shown = [evenly(len(run.t), max(8, _VALUES // math.prod(layout.shape))) for run in runs]
    longest = max(map(len, shown))
    t = torch.stack(
        [run.t[times + times[-1:] * (longest - len(times))] for run, times in zip(runs, shown, strict=True)]
    )
    theta = training.theta(members)
    values = map_values(theta, lambda q: q[..., 1:], t.device) if isinstance(theta, Signal) else theta[:, 1:]
    with collecting_warnings(silent=True):
        starts = torch.cat([run.read([0]) for run in runs])
        forecast = equation.predict(starts, t, values if equation.parameter_names else None, max_steps=steps)
    errors, horizons = [], []
    for run, times, u in zip(runs, shown, forecast.u, strict=True):
        truth, unseen = run.read(times, filled=False), bisect_left(times, run.seen)
        fields = torch.stack([u[: len(times)] - truth, truth, truth - training.time_mean])
        miss, *sizes = layout.energy(layout.pack(fields.masked_fill(truth.isnan(), 0))).nan_to_num(math.inf)
        errors.append([float((miss[unseen:].sum() / size[unseen:].sum()).sqrt()) for size in sizes])
        lost = miss > len(layout.names) * (0.1**2 + 2 * training.noise_share**2)
        horizons += [float(run.t[times[int(lost.int().argmax())]] - run.t[0])] if bool(lost.any()) else []
    error, fluctuation = np.mean(errors, 0).tolist()
    return error, fluctuation, min(horizons, default=None)


def _warn_of_doubts(equation: Equation, training: TrainingData, candidate: Candidate) -> None:
    if (rival := equation.report["rival"]) is not None:
        warn(
            "rival_equation",
            f"The data cannot tell the equation's terms apart: {'; '.join(rival.splitlines())} fits it as well, as "
            "happens with one soliton or one wave. Forecasts from other starts may be wrong. Add a trajectory from a "
            "different start, or list the terms.",
        )
    if training.has_rates and (gap := candidate.weak_residual()) > 0.01 + 3 * candidate.residual:
        warn(
            "derivatives_disagree",
            f"The supplied time derivatives disagree with the snapshots by {gap:.1%}, and the equation follows the "
            "snapshots. Check their times, and the units of both.",
        )
    if equation.is_ill_posed:
        warn(
            "ill_posed",
            "The equation is ill-posed: the shorter a wave, the faster it grows, so rough starts and finer grids "
            "will blow up. Check that time runs forward in the data, or list the terms.",
        )
    if training.tail_share > UNDER_RESOLVED:
        warn(
            "under_resolved",
            f"The data is under-resolved: {training.tail_share:.1%} of the field lies in the grid's finest waves, so "
            "the terms may describe the solver that made it more than the physics. Use a finer grid.",
        )
    if equation.report["horizon"] is not None:
        warn(
            "short_horizon",
            f"The equation's short forecasts hold, but long ones are 10% off after a time of "
            f"{equation.report['horizon']:.3g}, as in chaos. Keep forecasts shorter, or use an ensemble's statistics.",
        )
