"""Checks on what users hand to a model: initial states, times, parameters and input signals."""

import torch
from torch import Tensor

from ..autodiff import check_unbatched
from ..errors import InputError, warn
from ..integrate.signal import Signal, covers, map_values, select_members
from ..space.clock import Clock, is_dated
from ..space.layout import Layout
from ..tensors import Array, as_tensor
from .basis import Basis
from .features import Features
from .template import Template


def checked_states(layout: Layout, u: Array) -> Tensor:
    """Initial fields as (member, [field,] *space), on the model's device."""
    u = as_tensor(u, "the initial state", layout.grid.device, allow_complex=True)
    check_unbatched(u)
    if u.is_complex() and not layout.is_complex:
        raise InputError("the initial state is complex, but the model is real; pass a real state")
    if tuple(u.shape) == layout.shape:
        u = u[None]
    if tuple(u.shape[1:]) != layout.shape or not len(u):
        raise InputError(
            f"the initial state has shape {tuple(u.shape)}; expected {layout.shape} or one of those per member. "
            "From trajectories, take u[:, 0]"
        )
    return u


def checked_fields(basis: Basis, u: Array) -> Tensor:
    """Initial fields as centred channels (member, channel, *space)."""
    u = checked_states(basis.layout, u)
    if basis.template.shifts:
        _warn_if_without_phase(basis.template, u.detach())
    return basis.layout.centre(u)


def _warn_if_without_phase(template: Template, u: Tensor) -> None:
    layout, centred = template.layout, template.layout.centre(u)
    lacking = template.grip(centred) <= 1e-13 * (layout.energy(layout.pack(u)) + layout.energy(centred)).sqrt()
    if bool(lacking.any()):
        warn(
            "no_phase",
            f"{int(lacking.sum())} of {len(u)} initial state(s) have no phase: they are zero or flat, or lack the "
            "template's wave, so their speed is undefined and their forecasts fail or mean nothing. Start from a field "
            "that has that wave, or fit with delta above 0 or with template none.",
        )


def warn_at_ends(template: Template, t: Tensor, shift: Tensor) -> None:
    """For forecasts' shifts (member, time, shift)."""
    if not template.has_ends:
        return
    low, high = template.leeway()
    for name, beyond in zip(template.symmetries, ((shift < low) | (shift > high)).unbind(-1), strict=True):
        if bool(beyond.any()):
            warn(
                "reaches_end",
                f"The wave reaches an end of {name} at t = {float(t.detach().expand_as(beyond)[beyond].min()):g}, and "
                "the model lets it pass as if there were none. Trust the forecast only until then, or fit data that "
                f"reaches the end, without {name} in symmetries.",
            )


def counted_times(clock: Clock | None, t: Array) -> Array:
    """Dates and durations as the numbers that the model's clock counts."""
    if not is_dated(t):
        return t
    if clock is None:
        raise InputError("this model's training times had no unit, so it takes no dates or durations; give numbers")
    return clock.numbers(t)


def warn_if_unfamiliar(basis: Basis, outside: Tensor, distance: Tensor) -> None:
    far = (outside > max(0.02, 3 * basis.residual)) | (distance > max(0.5, 3 * basis.residual))
    if bool(far.any()):
        first = int(far.int().argmax())
        warn(
            "unfamiliar_start",
            f"{int(far.sum())} of {len(far)} initial state(s) lie far from the basis or the training data: "
            f"{float(outside[first]):.1%} of the first of them is outside the basis, and it is "
            f"{float(distance[first]):.0%} from the nearest training state. The forecast may be poor; "
            "train on such states, or raise the rank.",
        )


def parameter_terms(features: Features, parameters: Array, members: int, t: Tensor | None) -> Tensor | Signal:
    """theta for each member, constant or as a signal. One member's values serve all, and one state all values."""
    count, device = len(features.names), features.low.device
    if parameters is None and not count:
        return features.low.new_ones(members, 1)
    if not count:
        raise InputError("this model was trained without parameters; leave them out")
    expected = f"(member, {count}) constants or (member, time, {count}) inputs, for {', '.join(features.names)}"
    if parameters is None:
        raise InputError(f"this model needs parameters: {expected}")
    values = parameters.values if isinstance(parameters, Signal) else as_tensor(parameters, "parameters", device)
    check_unbatched(values)
    if values.ndim < 2 and (count == 1 or values.numel() == count):
        values = values.reshape(-1, count)
    fits = values.ndim in ((2,) if t is None else (2, 3)) and values.shape[-1] == count
    if not fits or not len(values) or (members > 1 and len(values) not in (1, members)):
        raise InputError(f"parameters has shape {tuple(values.shape)} for {members} member(s); expected {expected}")
    rows = torch.arange(max(members, len(values)), device=device) % len(values)
    if t is None or values.ndim == 2:
        if not bool(values.isfinite().all()):
            raise InputError("parameters holds NaN or infinity; give each member finite values")
        return features.theta(values)[rows]
    if isinstance(parameters, Signal):
        signal = select_members(map_values(parameters, features.theta, device), rows)
    else:
        signal = Signal(t, features.theta(values)[rows])
    if not covers(signal, t):
        raise InputError("the input signal does not cover the times t; sample it from the first time to the last")
    return signal


def warn_if_extrapolating(features: Features, parameters: Array) -> None:
    if parameters is None:
        return
    values = parameters.values if isinstance(parameters, Signal) else as_tensor(parameters, "parameters")
    values = values.detach().to(features.low.device).reshape(-1, len(features.names))
    slack = 0.01 * (features.high - features.low) + 1e-6 * features.high.abs()
    beyond = (values < features.low - slack) | (values > features.high + slack)
    for index in beyond.any(0).nonzero()[:, 0].tolist():
        warn(
            "extrapolating",
            f"Extrapolating: {features.names[index]} = {float(values[beyond[:, index], index][0]):g} is outside "
            f"the training range, {float(features.low[index]):g} to {float(features.high[index]):g}. "
            "Train on values that enclose it.",
        )
