"""Forecasts whose fields are made a block of times at a time, since all of them may not fit in memory."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..integrate.options import checked_times
from ..integrate.signal import Signal
from ..loading import AnyModel
from ..rom.checks import checked_fields
from ..rom.model import ReducedModel
from ..tensors import block_rows
from .config.schema import Solver

_MARCHED_VALUES = 2**24  # each block starts an equation's solver afresh, so they are longer


class Forecast:
    """Of some members, from fields u0 at the times t[..., 0].

    Attributes:
        t: (member, time).
        shift: (member, time, shift).
        status, failed_at: as in `Solution`. Those of an equation are final once `blocks` has ended.
        outside, distance: (member,), how far each start is from the basis and from the training states.
    """

    def __init__(
        self, model: AnyModel, u0: Tensor, t: Tensor, parameters: Tensor | Signal | None, solver: Solver
    ) -> None:
        self._model, self._u0, self._solver = model, u0, solver
        self.t = checked_times(t, len(u0), u0.device).expand(len(u0), -1)
        if isinstance(model, ReducedModel):
            y0, self.outside, self.distance = model.basis.encode(checked_fields(model.basis, u0))
            solution = model.integrate(y0, t, parameters, **solver.model_dump())
            self._y, self.status, self.failed_at = solution.y, solution.status, solution.failed_at
            self.shift = solution.y[..., model.rank :]
        else:
            sampled = isinstance(parameters, Tensor) and parameters.ndim == 3
            self._parameters = Signal(self.t, parameters) if sampled else parameters
            self.outside = self.distance = torch.zeros_like(self.t[:, 0])  # no start is foreign to an equation
            self.status, self.failed_at = self.outside.long(), self.outside + math.nan
            self.shift = self.t.new_zeros(*self.t.shape, 0)

    def blocks(self, part: int = 0, parts: int = 1) -> Iterator[tuple[slice, Tensor]]:
        """Stretches of the times, with their fields (member, time, [field,] *space).

        Processes that share the work each take a `part` of them.
        """
        model, count = self._model, self.t.shape[1]
        values = self._u0.numel()
        size = block_rows(values, self.t.device) if isinstance(model, ReducedModel) else _MARCHED_VALUES // values + 1
        # An equation has a method of its own, and needs far more steps than a reduced model.
        options: dict[str, Any] = self._solver.model_dump(exclude={"method", "backend"}, exclude_defaults=True)
        u, start = self._u0, self.t[:, :1]
        for first in range(0, count, size):
            times = slice(first, min(first + size, count))
            is_ours = first * parts // count == part
            if isinstance(model, ReducedModel):
                if is_ours:
                    yield times, model.decode(self._y[:, times])
                continue
            found = model.predict(u, torch.cat([start, self.t[:, times]], 1), self._parameters, **options)
            self.failed_at = torch.where(self.status > 0, self.failed_at, found.failed_at)
            self.status = torch.where(self.status > 0, self.status, found.status)
            u, start = found.u[:, -1].clone(), self.t[:, times][:, -1:]
            if is_ours:
                yield times, found.u[:, 1:]

    def at(self, times: list[int]) -> Tensor:
        """The fields at a few of the times."""
        if isinstance(self._model, ReducedModel):
            return self._model.decode(self._y[:, times])
        return torch.cat(
            [u[:, [i - part.start for i in times if part.start <= i < part.stop]] for part, u in self.blocks()], 1
        )

    def fields(self) -> Tensor:
        return torch.cat([u for _, u in self.blocks()], 1)
