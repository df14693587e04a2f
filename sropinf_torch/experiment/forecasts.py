"""Forecasts whose fields are made a block of times at a time, since all of them may not fit in memory."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..integrate.signal import Signal
from ..integrate.step_control import checked_times
from ..model.base import Model
from ..tensors import block_rows

_STATE_VALUES = 2**24  # The solver starts afresh after this many values of states, which bounds the memory.


class Forecast:
    """The forecast of some members, from the fields u0 at the times t[..., 0].

    Attributes:
        t: (member, time).
        shift, status, failed_at: as in `Prediction`. They are final once `blocks` or `at` has ended.
    """

    def __init__(
        self, model: Model, u0: Tensor, t: Tensor, parameters: Tensor | Signal | None, options: dict[str, Any]
    ) -> None:
        self._model, self._options, self._y0 = model, options, model.encode(u0)
        self.t = checked_times(t, len(u0), u0.device).expand(len(u0), -1)
        is_sampled = isinstance(parameters, Tensor) and parameters.ndim == 3
        self._parameters = Signal(self.t, parameters) if is_sampled else parameters
        self.shift = self.t.new_full((*self.t.shape, model.shifts), math.nan)
        self.failed_at = torch.full_like(self.t[:, 0], math.nan)
        self.status = torch.zeros_like(self.failed_at, dtype=torch.long)
        self._block = block_rows(u0.numel(), u0.device)

    def _states(self) -> Iterator[tuple[int, Tensor]]:
        """Yield stretches of states (member, time, state), each after the index of its first time."""
        y, size = self._y0, _STATE_VALUES // self._y0.numel() + 1
        for first in range(0, self.t.shape[1], size):
            resumed = min(first, 1)
            t = self.t[:, first - resumed : first + size]
            solution = self._model.integrate(y, t, self._parameters, **self._options)
            self.failed_at = torch.where(self.status > 0, self.failed_at, solution.failed_at)
            self.status = torch.where(self.status > 0, self.status, solution.status)
            self.shift[:, first : first + size] = solution.y[:, resumed:, y.shape[1] - self._model.shifts :]
            y = solution.y[:, -1].clone()
            yield first, solution.y[:, resumed:]

    def blocks(self, part: int = 0, parts: int = 1) -> Iterator[tuple[slice, Tensor]]:
        """Yield stretches of the times, with their fields (member, time, [field,] *space).

        Processes that share the work each take one `part` of them.
        """
        for first, states in self._states():
            for index, y in enumerate(states.split(self._block, 1)):
                start = first + index * self._block
                if start * parts // self.t.shape[1] == part:
                    yield slice(start, start + y.shape[1]), self._model.decode(y)

    def at(self, times: list[int]) -> Tensor:
        """Return the fields at a few of the times, given by their indices."""
        states = [y[:, [i - first for i in times if 0 <= i - first < y.shape[1]]] for first, y in self._states()]
        return self._model.decode(torch.cat(states, 1))
