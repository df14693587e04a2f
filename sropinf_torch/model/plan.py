"""A forecast that is ready to be solved: its start, its times and its parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..integrate.signal import Signal
from ..integrate.step_control import checked_times
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from ..tensors import Array, as_tensor
from .inputs import counted_times

_ROUNDING = 1e-7  # of a time; a record's own may have been stored in single precision


@dataclass(frozen=True)
class Start:
    """The states that a model makes of some fields, or of the ends of a record's runs.

    Attributes:
        y: (member, state).
        is_short: whether any member has fewer snapshots behind it than the model's memory.
        reach: (member, 1), the lead from which `finish` has no more use for the states, if there is one.
        finish: maps decoded fields (member, time, [field,] *space) and their leads (member, time) to the forecast.
    """

    y: Tensor
    is_short: bool = False
    reach: Tensor | None = None
    finish: Callable[[Tensor, Tensor], Tensor] = field(default=lambda u, _: u)


@dataclass(frozen=True)
class Plan:
    start: Start
    layout: Layout  # with the clock that the times count
    t: Tensor  # (time,) or (member, time): the times that were asked for
    t0: Tensor  # (1,) or (member, 1): the time of the start
    parameters: Array

    @classmethod
    def of(cls, start: Start, layout: Layout, source: Array, t: Array, parameters: Array, carries: bool) -> "Plan":
        """Plan a forecast from `source`, which is a record, or else the fields at the time t[0].

        With `carries`, a record's parameters carry over. A model that takes none has no use for them.
        """
        members, device = len(start.y), start.y.device
        if not isinstance(source, Snapshots):
            t = checked_times(counted_times(layout.clock, t), members, device)
            return cls(start, layout, t, t[..., :1], _as_signal(parameters, t[..., :1], t))
        # No model depends on the date, so the times may go on counting from the record's origin.
        layout = replace(layout, clock=source.clock or layout.clock)
        t = checked_times(torch.atleast_1d(as_tensor(counted_times(layout.clock, t), "t", device)), members, device)
        ends = source.timetable.times[:, -1:].to(device)
        if bool((t[..., :1] < ends - _ROUNDING * ends.abs()).any()):
            raise InputError(
                f"t starts at {float(t.min()):g}, before the end of the record at {float(ends.max()):g}; give later "
                "times, or start from a field such as record.u[:, 0]"
            )
        t0 = torch.minimum(ends, t[..., :1])
        own = source.parameters if carries else None
        if own is not None and own.ndim == 3:
            own = torch.stack([run[count - 1] for run, count in zip(own, source.counts, strict=True)])
        elif parameters is None:
            parameters = own
        return cls(start, layout, t, t0, _as_signal(parameters, t0, t, own))

    @property
    def leads(self) -> Tensor:
        """(member or 1, time)"""
        return torch.atleast_2d(self.t - self.t0)

    def solver_times(self, first: int, stop: int) -> tuple[Tensor, int]:
        """Return the times to solve at for a stretch of `t`, and how many of them come before it: 0 or 1."""
        t, before = self.t[..., first:stop], self.t[..., first - 1 : first] if first else self.t0
        if is_led := first > 0 or bool((t[..., :1] != before).any()):
            rows = np.broadcast_shapes(before.shape[:-1], t.shape[:-1])
            t = torch.cat([before.expand(*rows, 1), t.expand(*rows, -1)], -1)
        return t if self.start.reach is None else torch.minimum(t, self.t0 + self.start.reach), int(is_led)


def _as_signal(parameters: Array, t0: Tensor, t: Tensor, last: Tensor | None = None) -> Array:
    """Turn inputs that are sampled at `t` into a signal from t0 on. There it has a record's `last` values, if any."""
    if parameters is None or isinstance(parameters, Signal):
        return parameters
    values = as_tensor(parameters, "parameters", t.device)
    members = max(torch.atleast_2d(t - t0).shape[0], len(values) if values.ndim else 1)
    if values.ndim != 3 or values.shape[1] != t.shape[-1] or len(values) not in (1, members):
        return values  # These are constants, or else they are refused later.
    values = values.expand(members, -1, -1)
    if bool((t[..., :1] == t0).all()):
        return Signal(t, values)
    last = values[:, 0] if last is None else last.to(t.device).expand(members, -1)
    if last.shape[-1] != values.shape[-1]:
        return values
    before = torch.minimum(t0, t[..., :1].nextafter(t.new_tensor(-math.inf)))
    times = torch.cat([before.expand(members, 1), t.expand(members, -1)], 1)
    return Signal(times, torch.cat([last[:, None], values], 1))
