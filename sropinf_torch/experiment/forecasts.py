"""Forecasts whose fields are made a block of times at a time, since all of them may not fit in memory."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..integrate.signal import Signal
from ..model.base import Model, planned
from ..model.reports import skill_in
from ..space.snapshots import Snapshots
from ..tensors import block_rows

_STATE_VALUES = 2**24  # The solver starts afresh after this many values of states, which bounds the memory.


class Forecast:
    """The forecast of some members, from the arguments that `Model.predict` takes.

    Attributes:
        t: (member, time).
        shift, status, failed_at: as in `Prediction`. They are final once `blocks` or `at` has ended.
        skill: what validation found for such a start, if anything.
    """

    def __init__(
        self,
        model: Model,
        start: Tensor | Snapshots,
        t: Tensor,
        parameters: Tensor | Signal | None,
        options: dict[str, Any],
    ) -> None:
        self._model, self._options, self._plan = model, options, planned(model, start, t, parameters)
        self.t = self._plan.t.expand(len(self._plan.start.y), -1)
        self.leads, self.skill = self._plan.leads.expand_as(self.t), skill_in(model.report, self._plan.start.is_short)
        self.shift = self.t.new_full((*self.t.shape, model.shifts), math.nan)
        self.failed_at = torch.full_like(self.t[:, 0], math.nan)
        self.status = torch.zeros_like(self.failed_at, dtype=torch.long)
        self._block = block_rows(len(self.t) * math.prod(model.layout.shape), self.t.device)

    def _states(self) -> Iterator[tuple[int, Tensor]]:
        """Yield stretches of states (member, time, state), each after the index of its first time."""
        y = self._plan.start.y
        size = _STATE_VALUES // y.numel() + 1
        for first in range(0, self.t.shape[1], size):
            t, before = self._plan.solver_times(first, first + size)
            solution = self._model.integrate(y, t, self._plan.parameters, **self._options)
            self.failed_at = torch.where(self.status > 0, self.failed_at, solution.failed_at)
            self.status = torch.where(self.status > 0, self.status, solution.status)
            self.shift[:, first : first + size] = solution.y[:, before:, y.shape[1] - self._model.shifts :]
            y = solution.y[:, -1].clone()
            yield first, solution.y[:, before:]

    def _fields(self, y: Tensor, times: slice | list[int]) -> Tensor:
        return self._plan.start.finish(self._model.decode(y), self.leads[:, times])

    def blocks(self, part: int = 0, parts: int = 1) -> Iterator[tuple[slice, Tensor]]:
        """Yield stretches of the times, with their fields (member, time, [field,] *space).

        Processes that share the work each take one `part` of them.
        """
        for first, states in self._states():
            for index, y in enumerate(states.split(self._block, 1)):
                start = first + index * self._block
                if start * parts // self.t.shape[1] == part:
                    yield (times := slice(start, start + y.shape[1])), self._fields(y, times)

    def at(self, times: list[int]) -> Tensor:
        """Return the fields at a few of the times, given by their indices."""
        states = [y[:, [i - first for i in times if 0 <= i - first < y.shape[1]]] for first, y in self._states()]
        return self._fields(torch.cat(states, 1), times)
