"""The forecast between two readings, with the parameters that are given and those that are estimated."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..errors import InputError
from ..integrate.signal import Signal, covers, map_values
from ..integrate.solution import Solution, Status
from ..model.base import Model
from ..model.draws import Draws
from ..model.inputs import warn_if_extrapolating
from ..tensors import Array, as_tensor

# A member may take this many times the usual member's steps, and never fewer than these.
_EFFORT, _LEAST_STEPS = 10, 200
_BEYOND = 0.25  # of a parameter's range: how far a member may stray beyond it
_NEGLIGIBLE, _LOOSEST = 0.01, 1e-3  # The solver's rtol is this share of the relative noise, up to that.


class Parameters:
    """Each of a model's parameters is a constant, an input in time, or unknown within a range.

    Attributes:
        unknown: the indices of those that are estimated.
        low, high: (unknown,), their ranges.
    """

    def __init__(self, model: Model, given: Array, t: Tensor) -> None:
        trained, names = model.parameter_range, model.parameter_names
        self._signal, ranges = None, torch.stack([trained.low, trained.high], 1)
        if given is not None and not names:
            raise InputError("this model was trained without parameters; leave them out")
        if isinstance(given, Mapping):
            for name, value in given.items():
                if name not in names:
                    raise InputError(f"the model has no parameter {name!r}; name one of {', '.join(names)}")
                ranges[names.index(name)] = _range_of(name, value, t.device)
        elif isinstance(given, Signal) or (given is not None and as_tensor(given, "parameters").ndim == 2):
            self._signal = _checked_signal(given, t, len(names))
            ranges = self._signal.values[0, :1].T.expand(-1, 2)
        elif given is not None:
            if len(values := as_tensor(given, "parameters", t.device).detach().reshape(-1)) != len(names):
                raise InputError(f"parameters has {len(values)} value(s); give one for each of {', '.join(names)}")
            ranges = values[:, None].expand(-1, 2)
        if names:
            warn_if_extrapolating(trained, self._signal or ranges.T)
        self.unknown = (ranges[:, 1] > ranges[:, 0]).nonzero()[:, 0]
        self._known, (self.low, self.high) = ranges[:, 0], ranges[self.unknown].T

    def continued(self, inputs: Array, t: Tensor, start: float) -> Self:
        """Return the parameters for a forecast from `start` to the times t. Only inputs in time may be given anew."""
        other = copy.copy(self)
        if self._signal is None:
            if inputs is not None:
                raise InputError("the forecast keeps the estimate's parameters; leave them out")
            return other
        span = torch.cat([t.new_tensor([start]), t[t > start]])
        if inputs is not None and not isinstance(inputs, Signal) and len(span) > len(t):
            rows = as_tensor(inputs, "parameters", t.device).reshape(-1, len(self._known))
            inputs = torch.cat([self._signal([start])[0], rows])
        other._signal = _checked_signal(self._signal if inputs is None else inputs, span, len(self._known))  # noqa: SLF001
        return other

    def draw(self, count: int, draws: Draws) -> Tensor:
        """Return values (count, unknown) that are uniform over the ranges."""
        return self.low + (self.high - self.low) * draws.uniform(count, len(self.unknown))

    def bounded(self, values: Tensor) -> Tensor:
        margin = _BEYOND * (self.high - self.low)
        return values.clamp(self.low - margin, self.high + margin)

    def at(self, values: Tensor, time: float) -> Tensor:
        """Return all parameters (member, p) at a time, from the members' values (member, unknown)."""
        known = self._known if self._signal is None else self._signal([time])[0, 0]
        return known.expand(len(values), -1).index_copy(1, self.unknown, values)

    def for_forecast(self, values: Tensor) -> Tensor | Signal | None:
        return self._signal or (self.at(values, 0.0) if len(self._known) else None)


def _range_of(name: str, value: Array, device: torch.device) -> Tensor:
    ends = as_tensor(value, name, device).detach().reshape(-1)
    if len(ends) not in (1, 2) or not bool(ends.isfinite().all()) or float(ends[0]) > float(ends[-1]):
        raise InputError(f"give {name} as one number if it is known, or as (low, high) to estimate it; got {value!r}")
    return ends.expand(2)


def _checked_signal(given: Array, t: Tensor, count: int) -> Signal:
    signal = given if isinstance(given, Signal) else Signal(t, as_tensor(given, "parameters", t.device)[None])
    if signal.values.shape[::2] != (1, count) or not covers(signal, t):
        raise InputError(f"inputs must be one signal of {count} value(s) that spans the times; give it as (time, p)")
    return map_values(signal, Tensor.detach, t.device)


class Dynamics:
    """Advances members with a limit on their steps, so that one that is about to fail cannot hold up the others.

    Args:
        accuracy: the noise over the field's variation. The solver need not be far more exact than that.
        options: those of `integrate`, which overrule the tolerance and the limit.
    """

    def __init__(self, model: Model, parameters: Parameters, accuracy: float, options: dict[str, Any]) -> None:
        self.model, self.parameters, settings = model, parameters, model.solver_settings(calibrated=False, **options)
        loose = {"rtol": max(settings["rtol"], min(_NEGLIGIBLE * accuracy, _LOOSEST))} if "rtol" in settings else {}
        self._options = loose | options
        self._most = settings.get("max_steps") if model.time_step is None and "max_steps" not in options else None
        self._pace = 0.0  # the usual member's steps in unit time

    def continued(self, inputs: Array, t: Tensor, start: float) -> Self:
        other = copy.copy(self)
        other.parameters = self.parameters.continued(inputs, t, start)
        return other

    def __call__(self, y: Tensor, values: Tensor, t: Sequence[float]) -> Tensor:
        """Advance states (member, state), with their unknown parameters, to (member, time, state), or to NaN."""
        parameters, span = self.parameters.for_forecast(values), t[-1] - t[0]
        limit = _LEAST_STEPS + math.ceil(_EFFORT * self._pace * span)
        while True:
            limits = {} if self._most is None else {"max_steps": min(limit, self._most)}
            solution: Solution = self.model.advance(y, y.new_tensor(t), parameters, **self._options, **limits)
            is_short = 2 * int((solution.status == Status.OUT_OF_STEPS).sum()) > len(y)
            if not is_short or self._most is None or limit >= self._most:
                break
            limit *= _EFFORT
        self._pace = float(solution.steps.median()) / span if span else self._pace
        return solution.y.masked_fill((solution.status > 0)[:, None, None], math.nan)
