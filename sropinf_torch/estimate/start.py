"""The filter's start: each guess is tried on the first readings, which also shows the noise and the model's error."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from ..errors import InputError
from ..model.base import Model
from ..space.symmetry import symmetries_of
from ..tensors import Array, as_tensor
from .climate import NEAREST, anomalies
from .filter import Filter
from .noise import Noise
from .problem import Problem
from .search import guesses

_GUESSES = 4
_TRIAL = 40  # cycles with readings
_FIRST_ERROR = 1e-4  # of the noise's variance, in one cycle
_FOUND = 0.1  # of the flow's variance: a trial that errs by less has found the flow, and no other is needed
_CAUTION = 3.0  # The best of many guesses fits the sensors this many times better than it fits the whole field.


@dataclass(frozen=True)
class Ensemble:
    y: Tensor  # (member, state)
    values: Tensor  # (member, unknown)


def states_of(model: Model, start: Array) -> Tensor:
    """Return the states (member, state) of the user's start, which holds fields or is made of states already."""
    shape, fields = tuple(getattr(start, "shape", ())), model.layout.shape
    is_state = len(shape) in (1, 2) and shape[-1] == model.draw_states(1).shape[1] and shape[-len(fields) :] != fields
    y = torch.atleast_2d(as_tensor(start, "start", model.layout.grid.device)) if is_state else model.encode(start)
    if not bool(y.isfinite().all()):
        raise InputError("start holds NaN or infinity; give whole fields, or leave it out to search for a start")
    return y


def given(problem: Problem, y: Tensor) -> Ensemble:
    """Return the ensemble for the user's states (member, state). One state gets a spread from the readings."""
    model, climate, share = problem.model, problem.climate, 0.0
    periods = y.new_tensor([action.period for action in symmetries_of(model.layout.grid, model.symmetries)])
    y, shifts = y.clone(), slice(y.shape[1] - model.shifts, None)
    # Shifts are angles, whose mean means nothing until they are unwrapped.
    y[:, shifts] -= (((y - y[0])[:, shifts] / periods).round() * periods).nan_to_num(0.0)
    if not bool(anomalies(y).any()):
        share = NEAREST
        if (readings := problem.sensors[0]) is not None:
            noise = float(problem.noise.of(readings).mean())
            excess = float((readings.values - readings.of_states(model, y[0])).square().mean()) - noise
            by_chance = 2 * noise * math.sqrt(2 / len(readings))
            share = max(excess - by_chance, noise / len(readings)) / climate.variance
    elif len(y) < problem.members:  # The copies of a member must differ.
        share = climate.variance_of(y) / climate.variance / len(y)
    return _around(problem, y, share)


def searched(problem: Problem, noise: Noise, first: int) -> Iterator[Ensemble]:
    """Yield an ensemble about each of the best few guesses. The worse a guess, the nearer that is to the climate."""
    for guess in islice(guesses(problem, noise, first), _GUESSES):
        share, y = max(guess.error, NEAREST), guess.y.clone()
        share = max(share, min(_CAUTION * share, 1))
        shape = slice(len(y) - problem.model.shifts)
        y[shape] = torch.lerp(problem.climate.centre[shape], y[shape], math.sqrt(max(1 - share, 0)))
        yield _around(problem, y[None], share)


def best_filter(problem: Problem, noise: Noise, first: int, ensembles: Iterable[Ensemble]) -> Filter:
    """Return the filter, at the cycle `first` and before its update, that did best on the next readings."""
    trials, error = [], _FIRST_ERROR * noise.typical / problem.climate.variance
    for ensemble in ensembles:
        trial = Filter(problem, ensemble.y, ensemble.values, noise, error)
        surprise, excess = _tried(trial, first)
        trials.append((surprise, Filter(problem, ensemble.y, ensemble.values, trial.noise, trial.error)))
        if excess < _FOUND * problem.variance:
            break
    return min(trials, key=lambda pair: pair[0])[1]


def _around(problem: Problem, y: Tensor, share: float) -> Ensemble:
    y = y[torch.arange(problem.members, device=y.device) % len(y)]
    values = problem.dynamics.parameters.draw(problem.members, problem.draws)
    return Ensemble(problem.climate.perturbed(y, share, problem.draws), values)


def _tried(trial: Filter, first: int) -> tuple[float, float]:
    """Run a filter on the next readings. Return their surprise, and the variance of its error in the later half."""
    sensors = trial.problem.sensors
    fits, time = [], sensors.t[first]
    for cycle in (first + sensors.has_readings[first:].nonzero()[0][:_TRIAL]).tolist():
        readings = sensors[cycle]
        if readings is None or (sensors.t[cycle] > time and not trial.forecast(time, sensors.t[cycle])):
            return math.inf, math.inf
        fits.append(trial.update(readings, is_trial=True))
        time = sensors.t[cycle]
    later = fits[len(fits) // 2 :]
    return sum(fit.surprise for fit in fits), sum(fit.excess for fit in later) / max(len(later), 1)
