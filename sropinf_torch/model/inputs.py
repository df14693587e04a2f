"""Checks on what users hand to a model: initial states, times, parameters and input signals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..autodiff import check_unbatched
from ..errors import InputError, warn
from ..integrate.signal import Signal, covers, map_values, select_members
from ..space.clock import Clock, is_dated
from ..space.fields import arranged
from ..space.grid import same_grid
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from ..tensors import Array, as_tensor
from .parameters import ParameterRange


def checked_states(layout: Layout, u: Array) -> Tensor:
    """Initial fields as (member, [field,] *space), on the model's device."""
    u = arranged(u, "the initial state", layout.grid, layout.names)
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


def checked_record(layout: Layout, parameter_names: Sequence[str], data: Snapshots, name: str) -> Snapshots:
    """Return snapshots on the model's device, if they have its grid, fields, unit of time and parameters."""
    data = data.to(layout.grid.device)
    if (shape := data.store.shape) != layout.shape:
        raise InputError(
            f"the snapshots of {name} have shape {shape} and the model's {layout.shape}; use the model's grid"
        )
    if not same_grid(data.grid, layout.grid):
        raise InputError(f"{name} has another domain or other points than the model; use the model's grid")
    if data.clock is not None and layout.clock is not None and data.clock.unit != layout.clock.unit:
        raise InputError(f"{name} counts {data.clock.unit} and the model {layout.clock.unit}; convert its times")
    if data.store.is_complex and not layout.is_complex:
        raise InputError(f"{name} is complex, but the model is real; fit a model to this data first")
    for kind, found, expected in (
        ("fields", data.field_names, layout.names),
        ("parameters", data.parameter_names, tuple(parameter_names)),
    ):
        # Names are mere labels, unless they show that the order differs.
        if len(found) != len(expected) or (found != expected and set(found) == set(expected)):
            raise InputError(f"{name} has the {kind} {list(found)} and the model {list(expected)}; give it the model's")
    return data


def last_snapshots(record: Snapshots) -> Tensor:
    return torch.cat([record.read(run, [count - 1]) for run, count in enumerate(record.counts)])


def counted_times(clock: Clock | None, t: Array) -> Array:
    """Dates and durations as the numbers that the model's clock counts."""
    if not is_dated(t):
        return t
    if clock is None:
        raise InputError("this model's training times had no unit, so it takes no dates or durations; give numbers")
    return clock.numbers(t)


def parameter_terms(trained: ParameterRange, parameters: Array, members: int, t: Tensor | None) -> Tensor | Signal:
    """theta for each member, constant or as a signal. One member's values serve all, and one state all values."""
    count, device = len(trained.names), trained.low.device
    if parameters is None and not count:
        return trained.low.new_ones(members, 1)
    if not count:
        raise InputError("this model was trained without parameters; leave them out")
    expected = f"(member, {count}) constants or (member, time, {count}) inputs, for {', '.join(trained.names)}"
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
        return trained.theta(values)[rows]
    if isinstance(parameters, Signal):
        signal = select_members(map_values(parameters, trained.theta, device), rows)
    else:
        signal = Signal(t, trained.theta(values)[rows])
    if not covers(signal, t):
        raise InputError("the input signal does not cover the times t; sample it from the first time to the last")
    return signal


def warn_if_extrapolating(trained: ParameterRange, parameters: Array) -> None:
    if parameters is None:
        return
    values = parameters.values if isinstance(parameters, Signal) else as_tensor(parameters, "parameters")
    values = values.detach().to(trained.low.device).reshape(-1, len(trained.names))
    slack = 0.01 * (trained.high - trained.low) + 1e-6 * trained.high.abs()
    beyond = (values < trained.low - slack) | (values > trained.high + slack)
    for index in beyond.any(0).nonzero()[:, 0].tolist():
        warn(
            "extrapolating",
            f"Extrapolating: {trained.names[index]} = {float(values[beyond[:, index], index][0]):g} is outside "
            f"the training range, {float(trained.low[index]):g} to {float(trained.high[index]):g}. "
            "Train on values that enclose it.",
        )
