"""The check that an emulator, once fitted to all the data, does not grow beyond what the data supports."""

import math

import numpy as np
import torch

from ..model.verdict import RUNAWAY
from ..tensors import evenly, to_numpy
from .hedge import FADING
from .recurrence import energy
from .search import TRAILING, Search, Trial

_DESIGNS = 3  # This many of the best designs are tried, and as many of the best without products.
_ORIGINS = 8  # at most, among the ends of the runs, and as many among the later snapshots
_FEWEST_STEPS, _MOST_STEPS = 100, 1000  # Within these, a forecast is followed for as long again as the data.
_MOST_GROWTH = 1e8  # of the energy, for data that is itself growing
_ROUNDING = 1e-24  # of the energy, so that a run at rest has a rate too


def lasting(search: Search, preferred: Trial) -> tuple[Trial, float | None]:
    """Return the preferred trial if its long forecasts stay bounded, or else the best whose forecasts do.

    Where those are all far worse, and the preferred one lasts well past the validated leads, it is kept. It then
    comes with the step at which it runs away, before which its forecasts must give way.
    """
    ranked = sorted((trial for trial in search.trials if math.isfinite(trial.error)), key=lambda trial: trial.error)
    escape = float(_escapes(search, [preferred])[0])
    if math.isinf(escape):
        return preferred, None
    best: Trial | None = None
    designs = list(dict.fromkeys(trial.design for trial in ranked if search.is_allowed(trial.design)))
    for design in dict.fromkeys([*designs[:_DESIGNS], *[linear for linear in designs if not linear.stages][:_DESIGNS]]):
        trials = [t for t in ranked if t.design == design and (best is None or t.error < best.error)]
        if trials:
            best = next((t for t, lead in zip(trials, _escapes(search, trials), strict=True) if math.isinf(lead)), best)
    is_needed = best and best.error > TRAILING * preferred.error and FADING[0] * escape >= search.longest_lead
    return (preferred, escape) if best is None or is_needed else (best, None)


def _escapes(search: Search, trials: list[Trial]) -> np.ndarray:
    """Return the step at which each of one design's trials runs away, and infinity for those that never do."""
    design, series = trials[0].design, search.series
    fold = search.fold(-1, design)
    design = fold.within_reach(design)
    weights = fold.regression(design, trials[0].penalties[:-1]).weights([trial.penalties[-1] for trial in trials])
    points = fold.steps(design.memory) + 1
    ends = points[np.append(series.run[points[1:]] > series.run[points[:-1]], True)]
    origins = np.union1d(
        *(some[evenly(len(some), min(search.origin_count, _ORIGINS))] for some in (ends, points[len(points) // 2 :]))
    )
    runs = np.split(to_numpy(fold.energy) * series.is_known + _ROUNDING, np.unique(series.ends(origins)))[:-1]
    steps = int(np.clip(max(map(len, runs)), _FEWEST_STEPS, _MOST_STEPS))
    # Data that grows may go on growing, at the rate of its second half.
    rate = max(2 * math.log(run.max() / run[: len(run) // 2 + 1].max()) / len(run) for run in runs)
    bound = RUNAWAY**2 * math.exp(min(rate * steps, math.log(_MOST_GROWTH))) * max(run.max() for run in runs)
    sizes = [energy(z).amax(-1) for z in fold.rollout(design, weights, origins, steps)]
    is_lost = ~to_numpy(torch.cat(sizes) <= bound)
    return np.where(is_lost.any(0), 1 + is_lost.argmax(0), math.inf)
