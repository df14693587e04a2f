"""The loop over the readings, and the forecast beyond them."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import torch

from ..errors import InputError, ignoring_warnings
from ..model.draws import Draws
from ..model.inputs import counted_times
from ..tensors import Array, as_tensor, to_numpy
from .filter import Filter
from .history import History
from .result import Estimate
from .start import Ensemble, best_filter, searched
from .watch import Watch

_ROUNDING = 1e-6  # of the time between readings


def filtered(current: Filter, history: History, progress: Callable[[float], object] | None) -> Filter:
    """Take in all readings, search for the flow whenever it is lost, and return the filter as it ends."""
    problem, sensors, watch = current.problem, current.problem.sensors, Watch()
    for cycle, time in enumerate(sensors.t.tolist()):
        has_members = not cycle or current.forecast(float(sensors.t[cycle - 1]), time, keep=history.smooths)
        readings, failed = sensors[cycle], current.failed
        if not has_members or (readings is not None and watch.wants_search(cycle)):
            history.flush(cycle if has_members else cycle - 1, current)
            own = [Ensemble(current.y[-1], current.values)] * has_members
            current = best_filter(problem, current.noise, cycle, chain(searched(problem, current.noise, cycle), own))
            watch.note_search(cycle)
        fit = None if readings is None else current.update(readings)
        history.add(cycle, current, fit, failed)
        if fit is not None:
            watch.note(cycle, fit)
        if watch.is_lost or not has_members or (cycle == len(sensors) - 1 and watch.is_still_searching):
            history.mark_lost(cycle if watch.since is None else watch.since, cycle)
        if progress is not None:
            progress((cycle + 1) / len(sensors))
    history.flush(len(sensors) - 1, current)
    return current


def estimate_of(history: History, last: Filter) -> Estimate:
    """Return the result, which can go on from the filter's last ensemble."""
    last.y = last.y[-1:].clone()
    return history.result(last, partial(_forecast, last, float(history.t[-1])))


def _forecast(last: Filter, time: float, t: Array, inputs: Array) -> Estimate:
    """Run a copy of the filter from `time` without readings. Once its members have failed, the fields are NaN."""
    problem, model = last.problem, last.problem.model
    times = to_numpy(torch.atleast_1d(as_tensor(counted_times(model.layout.clock, t), "t")))
    slack = _ROUNDING * max(min(problem.interval, abs(time)), _ROUNDING * abs(time))
    if (
        times.ndim != 1
        or not len(times)
        or not np.isfinite(times).all()
        or (np.diff(times, prepend=time - slack) < 0).any()
    ):
        raise InputError(f"t must be a list of rising times, at or after the last estimate's, which is {time:g}")
    history, current = History(model, times), copy.copy(last)
    dynamics = problem.dynamics.continued(inputs, history.t, time)
    current.problem = replace(problem, dynamics=dynamics, draws=Draws(0, model.layout.grid.device))
    with torch.no_grad(), ignoring_warnings():
        for cycle, end in enumerate(times.tolist()):
            current.failed = 0
            if end > time and not current.forecast(time, end):
                history.mark_failed(cycle, problem.members)
                current.y = current.y * torch.nan
                break
            history.add(cycle, current, None, current.failed)
            time = max(time, end)
    history.warn_of_trouble(problem.members)
    return estimate_of(history, current)
