"""The estimate as it is gathered, a cycle at a time. Only the smoother's last few ensembles are held."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..limits import MAX_RESULT_VALUES, check_size
from ..model.base import Model
from ..tensors import Array
from .filter import Filter, Fit
from .result import Estimate

# The smoother reaches back until the updates since have used this share of the members. Beyond that, chance
# correlations would outweigh the real ones. It also holds no more than these cycles and values.
_REACH, _LONGEST_LAG, _LAG_VALUES = 0.5, 100, 2**24


class History:
    """Holds the arrays of an `Estimate` for the times t while they are filled in."""

    def __init__(self, model: Model, t: np.ndarray, smooths: bool = False) -> None:
        self._model, self.smooths, layout = model, smooths, model.layout
        check_size((len(t), *layout.channel_shape), "the estimate", "take fewer times at once", MAX_RESULT_VALUES)
        self.t = layout.grid.weights.new_tensor(t)
        self._variance = self.t.new_full((len(t), *layout.shape), math.nan)
        self._u = self._variance * (1j if layout.is_complex else 1)
        self._parameters = self.t.new_full((2, len(t), len(model.parameter_names)), math.nan)
        self._misfit, self._excess, self._unresolved = np.full((3, len(t)), math.nan)
        self._lost, self._failed = np.zeros(len(t), bool), np.zeros(len(t), np.int64)
        self._used: deque[float] = deque()  # of the updates at the times that the filter still holds

    def add(self, cycle: int, current: Filter, fit: Fit | None, failed: int) -> None:
        """Note a cycle's outcome, and write the fields of the times that no later reading will change."""
        self._failed[cycle] = failed
        if fit is not None:
            self._misfit[cycle], self._excess[cycle] = fit.misfit, fit.excess
        self._used.append(0.0 if fit is None else fit.used)
        most = min(_LONGEST_LAG, _LAG_VALUES // current.y[0].numel())
        while len(current.y) > 1 and (len(current.y) > most or sum(self._used) > _REACH * current.problem.members):
            self._write(cycle + 1 - len(current.y), current.y[0], current)
            current.y = current.y[1:]
            self._used.popleft()
        if not self.smooths:
            self._write(cycle, current.y[0], current)
            self._used.clear()

    def flush(self, cycle: int, current: Filter) -> None:
        """Write all that the smoother holds. `cycle` is that of its newest ensemble."""
        for back, y in enumerate(current.y.flip(0) if self.smooths else ()):
            self._write(cycle - back, y, current)
        self._used.clear()

    def mark_lost(self, first: int, last: int) -> None:
        self._lost[first : last + 1] = True

    def mark_failed(self, first: int, members: int) -> None:
        """Note that the whole ensemble failed on the way to this cycle."""
        self._failed[first:] = members

    def result(self, last: Filter, forecast: Callable[[Array, Array], Estimate]) -> Estimate:
        layout, extra = self._model.layout, self._unresolved.copy()
        for stretch in self._stretches():  # There the members' spread says nothing, but the innovations do.
            excess = self._excess[stretch]
            extra[stretch] += max(np.nansum(excess) / max(np.isfinite(excess).sum(), 1), 0)
        units = layout.unpack(self.t.new_ones(layout.channel_shape)).abs().square()
        return Estimate(
            t=self.t,
            u=self._u,
            spread=self._variance.addcmul_(self.t.new_tensor(extra).view(-1, *[1] * units.ndim), units).sqrt_(),
            parameters=self._parameters[0],
            parameter_spread=self._parameters[1],
            noise=last.noise.by_sensor(),
            misfit=self.t.new_tensor(self._misfit),
            lost=torch.as_tensor(self._lost, device=self.t.device),
            failed=torch.as_tensor(self._failed, device=self.t.device),
            states=last.y[-1].clone(),
            _layout=layout,
            _continue=forecast,
        )

    def warn_of_trouble(self, members: int) -> None:
        if self._lost.any():
            first, last = self.t[np.flatnonzero(self._lost)[[0, -1]].tolist()].tolist()
            ending = "it was not found again" if self._lost[-1] else f"it was found again after t = {last:g}"
            warn(
                "lost",
                f"The filter lost the flow from t = {first:g}: the readings disagreed with the estimate at "
                f"{self._lost.sum()} of {len(self._lost)} times, and {ending}. Do not trust the estimate where it is "
                "marked as lost. Check the sensors' positions, units and noise, and that the model suits this flow.",
            )
        if self._failed.any():
            warn(
                "members_failed",
                f"Members failed {self._failed.sum()} time(s), up to {self._failed.max()} of {members} at once, and "
                f"first on the way to t = {float(self.t[(self._failed > 0).argmax()]):g}. They are replaced while two "
                "are left. If many fail, the model is unstable near this flow; train it on such states.",
            )

    def _stretches(self) -> list[slice]:
        edges = np.flatnonzero(np.diff(self._lost, prepend=False, append=False)).tolist()
        return [slice(first, stop) for first, stop in zip(edges[::2], edges[1::2], strict=True)]

    def _write(self, cycle: int, y: Tensor, current: Filter) -> None:
        u = self._model.decode(y)
        self._u[cycle] = mean = u.mean(0)
        self._variance[cycle] = (u - mean).abs().square().sum(0) / (len(u) - 1)
        self._unresolved[cycle] = current.noise.unresolved
        if self._model.parameter_names:
            values = current.problem.dynamics.parameters.at(current.values, float(self.t[cycle]))
            self._parameters[0, cycle], self._parameters[1, cycle] = values.mean(0), (values - values[0]).std(0)
