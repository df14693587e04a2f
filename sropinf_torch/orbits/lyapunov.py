"""Lyapunov exponents, by Benettin's method: perturbations are advanced, and orthonormalised at intervals."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..cores import small_operations
from ..errors import InputError, collecting_warnings, warn
from ..model.base import Model
from ..model.draws import Draws
from ..tensors import Array, positive, whole
from .flow import Flow, constant_parameters, without
from .inputs import checked_model, warn_if_untrusted

_RTOL, _STEP = 1e-8, 1e-5  # The perturbations stay linear, and above the solver's error as they shrink.
_AIM, _MOST = 4.0, 8.0  # how many e-folds a perturbation should grow or shrink by in an interval, and may at most
_INTERVALS = (50, 20_000)  # the fewest and the most in the duration
_UNRESOLVED = 0.01  # the share of the duration in which a perturbation may pass the most
_DEFAULT_COUNT = 8


def lyapunov(
    model: Model,
    starts: Array,
    count: int | None = None,
    duration: float = 1000.0,
    *,
    transient: float | None = None,
    parameters: Array = None,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Tensor:
    """Return the leading Lyapunov exponents (member, count) of a model's forecasts, per unit of the data's time.

    Each row falls from its largest. The zeros of time and of the symmetries are among them, and those of conserved
    means are not. A member whose forecast fails has NaN, with a warning.

    Args:
        model: any model, in continuous or discrete time.
        starts: fields ([member,] [field,] *space). The scatter between members shows the error of a finite duration.
        count: how many exponents. Default: 8, or all that a smaller model has.
        duration: the time over which growth is averaged.
        transient: the time before that, in which the state and the perturbations settle. Default: a fifth as long.
        parameters: (member, p) constants, or one set for all.
        seed: of the first perturbations.
        progress: called now and then with the fraction done.

    Example:
        exponents = sr.lyapunov(model, data.u[0, ::10], count=2, duration=10)
        print(exponents.mean(0), exponents.std(0))
    """
    duration, seed = positive(duration, "duration"), whole(seed, "seed", 0)
    transient = duration / 5 if transient is None else positive(transient, "transient", zero=True)
    states = checked_model(model).encode(starts)
    if not bool(states.isfinite().all()):
        raise InputError("starts holds NaN or infinity; give finite fields")
    parameters = constant_parameters(model, parameters, len(states))
    states = states if parameters is None or len(states) > 1 else states.expand(len(parameters), -1)
    warn_if_untrusted(model)
    with (
        small_operations(model.layout.shape, model.layout.grid.device),
        torch.no_grad(),
        collecting_warnings(silent=True),
    ):
        flow = Flow(model, states, parameters)
        room = flow.size - len(flow.conserved)
        count = min(_DEFAULT_COUNT, room + model.shifts) if count is None else whole(count, "count")
        if count > room + model.shifts:
            raise InputError(f"count is {count}, but this model has only {room + model.shifts} exponents; lower it")
        directions = Draws(seed, states.device).normal(1, min(count, room), flow.size).expand(len(states), -1, -1)
        rates, blurred, failed = _growth(flow, states[:, : flow.size], directions, transient, duration, progress)
    if bool(failed.any()):
        words = "forecast(s) failed, so their exponents are NaN. Try other starts, or a shorter duration."
        warn("failed", words, int(failed.sum()), len(failed))
    if bool((blurred := blurred & ~failed[:, None]).any()):
        words = "member(s) have exponents too fast to resolve, which are NaN. Lower count, or shorten the duration."
        warn("unresolved", words, int(blurred.any(1).sum()), len(failed))
    # The shifts in a state act on nothing else, so each adds an exact zero.
    rates, blurred = (torch.nn.functional.pad(values, (0, model.shifts)) for values in (rates, blurred))
    rates, order = rates.sort(1, descending=True)
    return rates.masked_fill(blurred.gather(1, order) | failed[:, None], math.nan)[:, :count]


def _growth(
    flow: Flow,
    x: Tensor,
    directions: Tensor,
    transient: float,
    duration: float,
    progress: Callable[[float], None] | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean growth rates (member, count), which of them were not resolved, and which members failed."""
    unit = flow.model.time_step or duration / _INTERVALS[1]  # Every interval is a whole number of these.
    first, length = round(transient / unit), max(1, round(duration / unit))
    directions = torch.linalg.qr(without(directions, flow.conserved).mT)[0].mT
    total, lost = torch.zeros_like(directions[..., 0]), torch.zeros_like(directions[..., 0])
    failed, now, units = x[:, 0].isnan(), 0, 1
    while now < first + length and directions.numel() and not bool(failed.all()):
        taken = min(units, (first if now < first else first + length) - now)
        ends, images = flow.tangent(x, directions, x.new_tensor([taken * unit]), _RTOL, _STEP)
        broken = failed | ~images.isfinite().flatten(1).all(1)
        basis, triangle = torch.linalg.qr(
            without(torch.where(broken[:, None, None], directions, images), flow.conserved).mT
        )
        logs = triangle.diagonal(0, 1, 2).abs().clamp(min=1e-300).log()
        largest = float(logs.abs().max())
        units = max(1, min(math.ceil(taken * min(_AIM / max(largest, 1e-3), 2.0) - 0.5), length // _INTERVALS[0]))
        if largest > _MOST and taken > 1:
            continue
        if now >= first:
            total, lost = total + logs, lost + taken * (logs.abs() > _MOST)
        x, directions, failed, now = ends.masked_fill(broken[:, None], math.nan), basis.mT, broken, now + taken
        if progress is not None:
            progress(now / (first + length))
    return total / (length * unit), lost > _UNRESOLVED * length, failed
