"""A chosen design, fitted to each fold and to all the data, and the hedges that its validation forecasts call for."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..cores import side_by_side
from ..errors import collecting_warnings
from ..model.parameters import ParameterRange
from ..model.splits import Split
from ..model.validation import Twin, forecasts
from ..space.snapshots import Snapshots
from ..tensors import evenly
from . import hedge
from .model import Emulator, Settings
from .recurrence import Design
from .regression import Fold
from .search import Search, Trial
from .stepping import State, lags_for

_LANDMARKS, _LANDMARK_VALUES = 64, 2**17  # the most training states that a model keeps, and values in them
# A history of this few values has little to average over, so its hedge takes this many times the origins.
_SMALL, _MORE_ORIGINS = 256, 4


class Family:
    """The emulators of one design. The last is fitted to all the data, and the others are its twins."""

    def __init__(self, data: Snapshots, search: Search, splits: list[Split], chosen: Trial) -> None:
        self._data, design = data, chosen.design
        starter = chosen if design.memory == 1 else search.staged(replace(design, memory=1))
        usable = [index for index in range(len(splits)) if len(search.fold(index, design).steps(design.memory))]
        self._splits, self._folds = [splits[i] for i in usable], [search.fold(i, design) for i in (*usable, -1)]
        self._fits = side_by_side(partial(_fitted, trials=list(dict.fromkeys([chosen, starter]))), self._folds)
        self._design, self._grows, self._hedges = design, True, [hedge.WHOLE] * 2

    def twins(self, grows: bool | None = None) -> list[Twin]:
        return [Twin(self._model(index, grows), split) for index, split in enumerate(self._splits)]

    def final(self) -> Emulator:
        return self._model(-1, None, _landmarks(self._folds[-1], self._design))

    def hedge(self, escape: float | None) -> bool:
        """Settle the hedges, and how a start from one snapshot goes on. Tell whether `escape` cuts forecasts short."""
        data, runs = self._data, dict[int, int]()
        for split in reversed(self._splits):  # Of several splits in time, the first scores all that the others do.
            runs |= {run: int(split.scored[run].sum()) for run in split.members.tolist()}
        # A linear step fades to the mean by itself as its skill ends. Products can invent a fixed point instead.
        span = sum(runs.values()) if self._design.stages else math.inf
        starts = [(False, True), *[(True, True), (True, False)] * (self._design.memory > 1)]

        def fitted(start: tuple[bool, bool]) -> tuple[list[list[float]], float]:
            one_snapshot, grows = start
            return hedge.fitted_table(_hedge_samples(self.twins(grows), data, one_snapshot), span)

        # A file may not be read by two threads at once.
        (full, _), *shorts = list(map(fitted, starts)) if data.is_lazy else side_by_side(fitted, starts)
        self._grows = not shorts or shorts[0][1] <= shorts[1][1]
        self._hedges = [hedge.faded(table, escape) for table in (full, shorts[not self._grows][0] if shorts else full)]
        return self._hedges[0] != full

    def _model(self, index: int, grows: bool | None, landmarks: Tensor | None = None) -> Emulator:
        fold, (weights, settings) = self._folds[index], self._fits[index]
        settings = replace(settings, grows=self._grows if grows is None else grows, hedges=self._hedges)
        basis = fold.recurrence(settings.design).basis
        return Emulator(basis, fold.origin, ParameterRange.of(self._data), weights, settings, landmarks)


def _fitted(fold: Fold, trials: list[Trial]) -> tuple[Tensor, Settings]:
    """Return the weights of all stages of these trials side by side, and the settings of the first."""
    stages = []
    for trial in trials:
        regression = fold.regression(fold.within_reach(trial.design), trial.penalties[:-1])
        *earlier, last = regression.weights([trial.penalties[-1]])
        stages += [*earlier, last[0]]
    design, sizes = fold.within_reach(trials[0].design), [stage.shape[1] for stage in stages]
    return torch.cat(stages, 1), Settings(design, list(trials[0].penalties), fold.series.step, fold.has_inputs, sizes)


def _landmarks(fold: Fold, design: Design) -> Tensor | None:
    """Return some training states with their histories, from which a filter can start."""
    lags = lags_for(design.memory)
    points = np.flatnonzero(fold.series.streak >= lags)
    if not len(points) or not (room := _LANDMARK_VALUES // (lags * fold.z[0, :, : design.rank].numel())):
        return None
    points = points[evenly(len(points), min(room, _LANDMARKS))]
    history = torch.stack([fold.snapshots(points - lag, design.rank).transpose(0, 1) for lag in range(lags)], 1)
    phase = fold.energy.new_zeros(len(points))
    return State(history[:, 0], history, phase, phase + lags).packed()


def _hedge_samples(twins: list[Twin], data: Snapshots, one_snapshot: bool) -> Iterator[tuple[np.ndarray, Tensor]]:
    """Yield each validation forecast's leads in steps, with the inner products that `hedge.fitted_table` takes."""
    is_small = math.prod(data.store.shape) * twins[0].model.memory <= _SMALL
    for found in forecasts(twins, data, one_snapshot, _MORE_ORIGINS if is_small else 1):
        twin, layout = found.twin, found.twin.layout
        with collecting_warnings(silent=True):
            y = twin.encode(found.start)
        mean, held = twin.decode(torch.cat([0 * y, y])).split(1)
        pairs = (found.u, mean), (found.start, mean), (found.start, held), (found.truth, mean)
        terms = torch.stack([layout.pack(found.less(less, u)) for u, less in pairs], 1)
        terms = (terms * layout.grid.weights.sqrt()).flatten(2)
        yield found.leads / twin.time_step, terms @ terms.mT
