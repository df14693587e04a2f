"""The way in to state estimation."""

from collections.abc import Callable
from typing import Any

import torch

from ..cores import small_operations
from ..errors import InputError, ignoring_warnings, warn
from ..limits import check_size
from ..model.base import Model
from ..model.inputs import warn_if_extrapolating
from ..tensors import Array, evenly, whole
from .cycling import estimate_of, filtered
from .dynamics import Parameters
from .history import History
from .observations import Observations
from .problem import Problem
from .result import Estimate
from .sensors import Sensors
from .start import best_filter, given, searched, states_of

_MEMBERS, _MOST_MEMBERS = 64, 4096  # An update holds square matrices of this size.
_CHECKED_TIMES = 16


def assimilate(
    model: Model,
    readings: Observations,
    members: int | None = None,
    start: Array = None,
    smooth: bool = False,
    *,
    parameters: Array = None,
    seed: int = 0,
    progress: Callable[[float], object] | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the whole field at each time of the readings, with an ensemble square-root Kalman filter.

    It finds its own start, inflation and localisation, the model's error, and any noise that is not given.

    Args:
        model: of any kind. The work is done on its device.
        members: the size of the ensemble. Default: 64, or that of `start`.
        start: the field ([field,] *space) at the first time, or an ensemble of them, or of the model's states.
            Default: search for one that fits the first readings.
        smooth: let later readings correct earlier times too.
        parameters: by default, all of the model's are estimated within their training range. A dictionary gives some
            of them a number, if known, or a range (low, high). All may be given as (p,), as inputs (time, p) at the
            readings' distinct times, or as a `Signal`.
        seed: of all random draws.
        progress: is called with the fraction of the work that is done.
        options: those of the model's `integrate`. By default the tolerance follows the noise.

    Returns:
        An `Estimate`. A `ReliabilityWarning` says if the flow was lost, and from when, or if members failed.

    Example:
        estimate = sr.assimilate(model, sr.Observations(data.u[0, :, ::8], t, at=pde.x[::8], noise=0.1))
        field, error_bar = estimate.u[-1], estimate.spread[-1]
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a learned model, not {type(model).__name__}; get one from fit or load_model")
    with small_operations(model.layout.shape, model.layout.grid.device), torch.no_grad():
        sensors = Sensors(model.layout, readings)
        history = History(model, sensors.t, smooth)
        states = None if start is None else states_of(model, start)
        if members is None:
            members = len(states) if states is not None and len(states) > 2 else _MEMBERS
        members, seed = whole(members, "members", 3), whole(seed, "seed", 0)
        check_size((members,), "the ensemble", "take fewer members", _MOST_MEMBERS)
        unknowns = Parameters(model, parameters, history.t)
        with torch.inference_mode(), ignoring_warnings():
            problem = Problem.of(model, sensors, unknowns, states, members, seed, options)
            ensembles = searched(problem, problem.noise, 0) if states is None else [given(problem, states)]
            last = filtered(best_filter(problem, problem.noise, 0, ensembles), history, progress)
    estimate = estimate_of(history, last)
    history.warn_of_trouble(members)
    last.noise.warn_if_all_is_noise()
    _warn_of_model(model, estimate)
    return estimate


def _warn_of_model(model: Model, estimate: Estimate) -> None:
    """Give once, for the estimate, the warnings that the members' forecasts were spared."""
    if verdict := model.report.get("verdict"):
        warn("verdict", verdict)
    if bool(estimate.parameter_spread[-1].any()):
        warn_if_extrapolating(model.parameter_range, estimate.parameters[-1])
    if model.field_range is not None:
        model.field_range.warn_if_left(model.layout, estimate.u[None, evenly(len(estimate.t), _CHECKED_TIMES)])
