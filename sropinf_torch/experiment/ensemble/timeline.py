"""The times of a forecast. They come as (member or 1, time), and a shorter row repeats its last."""

import numpy as np
import torch
from torch import Tensor

from ...emulator.lattice import usual_step
from ...errors import InputError
from ...limits import check_size
from ...space.clock import Clock
from ...tensors import CPU, as_tensor, to_numpy
from .columns import read_times
from .requests import DEFAULT_SNAPSHOTS, Request

_ROUNDING = 1e-9


class Timeline:
    def __init__(self, request: Request, time_step: float | None, clock: Clock | None) -> None:
        self._request, self._time_step = request, time_step
        self._listed: Tensor | None = None
        self.notes = [f"the model's times are in {clock.label}"] if clock else []
        if request.times is not None:
            self._listed = as_tensor(read_times(request.times, request.data, clock, self.notes.append), "times")[None]

    def times(self, own: Tensor | None, path: str) -> Tensor:
        """Return the forecast's times for members whose file gives them `own`. A state without a time is at 0."""
        request = self._request
        if request.continues and own is None:
            raise InputError(f"{path} holds states, but no record with times to continue; leave out --continue")
        if self._listed is not None:
            return self._from_list(self._listed, own, path)
        own = torch.zeros(1, 1, dtype=torch.float64, device=CPU) if own is None else torch.atleast_2d(own)
        start, end, spacing = own[:, :1], own[:, -1:], request.spacing
        if request.continues:  # The forecast goes on at the record's own pace, unless its times are settled otherwise.
            is_settled = None not in (request.until, request.snapshots) or own.shape[1] == 1
            start, spacing = end, spacing or (None if is_settled else usual_step([*map(np.unique, to_numpy(own))]))
        if request.until is not None:
            end = torch.full_like(start, request.until)
            if request.until <= float(start.max()):
                place = f"the {'end' if request.continues else 'start'} of {path}, t = {float(start.max()):g}"
                raise InputError(f"--until {request.until:g} is not after {place}; give a later time")
        elif request.snapshots is not None and spacing is not None:
            end = start + (request.snapshots - 1) * spacing
        elif request.continues:
            raise InputError("--continue needs to know how far; give the last time as --until, or --snapshots")
        elif own.shape[1] == 1:
            raise InputError(
                f"{path} holds no trajectory to take times from; give the last time as --until, "
                "or a file of them as --times"
            )
        return self._even(start, end, spacing) if request.sets_times else own

    def _from_list(self, listed: Tensor, own: Tensor | None, path: str) -> Tensor:
        if self._request.continues and own is not None:
            if float(listed[0, 0]) < (end := float(own.max())) - _ROUNDING * abs(end):
                raise InputError(
                    f"--times starts at {float(listed[0, 0]):g}, before {path} ends at {end:g}; start it later"
                )
            return listed
        first, span = float(listed[0, 0]), float(listed[0, -1] - listed[0, 0])
        for start in [] if own is None else own[..., 0].unique().tolist():
            if abs(start - first) > 1e-6 * span:
                raise InputError(
                    f"--times starts at {first:g}, but {path} at {start:g}; begin it with the state's time"
                )
        return listed

    def _even(self, start: Tensor, end: Tensor, spacing: float | None) -> Tensor:
        """Even times that finish exactly at `end`, after a shorter last step if need be."""
        request = self._request
        spacing = spacing or (None if request.snapshots else self._time_step)
        if spacing is None:
            steps = torch.full_like(start, (request.snapshots or DEFAULT_SNAPSHOTS) - 1)
            gap = (end - start) / steps
        else:
            steps = ((end - start) / spacing * (1 - _ROUNDING)).ceil()
            gap = torch.full_like(start, spacing)
        count = int(steps.max().clamp(max=1e18)) + 1
        check_size((len(start), count), "the list of times", "raise --spacing or lower --snapshots")
        index = torch.arange(count, dtype=start.dtype, device=start.device)
        return torch.where(index < steps, start + index * gap, end)


def unpadded(t: Tensor) -> Tensor:
    """(member, time): False where a row only repeats its last time."""
    return torch.diff(t, prepend=t[:, :1] - torch.inf) > 0


def on_axis(t: Tensor, axis: Tensor) -> tuple[Tensor, Tensor]:
    """Each member's times at which it has run as long as `axis` has, and which of them it reaches.

    Where `t` itself serves, it is returned, and so the forecast at `t` serves too.
    """
    wanted, elapsed, valid = axis - axis[0], t - t[:, :1], unpadded(t)
    slack, count = _ROUNDING * wanted[-1], t.shape[1]
    reached = wanted <= elapsed[:, -1:] + slack
    if count <= len(axis) and bool((((elapsed - wanted[:count]).abs() <= slack) | ~valid).all()):
        return t, valid
    return torch.minimum(t[:, :1] + wanted, t[:, -1:]), reached
