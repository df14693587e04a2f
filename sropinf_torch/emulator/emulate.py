"""Learning an emulator: the search chooses it, twins of it are validated, and it is fitted to all the data."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, Notice, collecting_warnings, warn
from ..model.field_range import FieldRange
from ..model.parameters import ParameterRange
from ..model.reports import warning_entries
from ..model.splits import make_splits
from ..model.validation import Twin, forecasts, validate
from ..model.verdict import judge
from ..modelfile import finite
from ..schemas import checked
from ..space.snapshots import Snapshots
from ..tensors import evenly
from . import hedge
from .basis import WaveBasis
from .model import Emulator, Settings
from .options import EmulatorOptions
from .recurrence import Design
from .search import Search, Trial, beats
from .series import Series, obstacle, scaled_layout, wave_axes
from .stability import lasting
from .stepping import State, lags_for

_LANDMARKS, _LANDMARK_VALUES = 64, 2**17  # the most training states that a model keeps, and values in them
_SMALL, _MORE_ORIGINS = (
    256,
    4,
)  # A history of this few values has little to average over, so its hedge takes more origins.


def emulate(
    data: Snapshots,
    memory: int | str = "auto",
    *,
    basis: str = "auto",
    rank: int | str = "auto",
    products: bool | str = "auto",
    stages: int | str = "auto",
    penalty: float | str = "auto",
    steady: bool | str = "auto",
) -> Emulator:
    """Learn a step that regresses the next snapshot on the last few. Whatever is "auto" is chosen by validation.

    It suits measured or partial fields, structures of several speeds and coarse steps. It needs no time derivatives.

    Args:
        data: one or several runs, of up to 2^20 values in a snapshot and 2^18 snapshots. Their times may be uneven.
        memory: how many snapshots a step reads, up to 64. With 1, a forecast needs no more than its start.
        basis: "wavenumbers" for one regression per wave, which commutes with shifts, or "modes" for POD modes.
        rank: the number of POD modes, up to 64. In a channel it is the number for each wave.
        products: whether products of the fields with themselves and their neighbours are regressors too.
        stages: how many regressions make a step with products, up to 3. Each reads the results of those before.
        penalty: the Tikhonov weight against the mean squared residual, for fields whose fluctuation has an RMS of 1.
        steady: whether each point has a mean of its own, as in geography. The step then no longer commutes with shifts.

    Returns:
        The emulator. Its `report` holds the errors, the verdict and any warnings, which are also issued.

    Example:
        emulator = sr.emulate(record)
        low, high = emulator.predict(record, t).band(0.9)
    """
    if not isinstance(data, Snapshots):
        raise InputError(f"data must be Snapshots, not {type(data).__name__}; use Snapshots(u, t, length=L)")
    options = {"memory": memory, "basis": basis, "rank": rank, "products": products, "stages": stages}
    return emulate_with(data, checked(EmulatorOptions, options | {"penalty": penalty, "steady": steady}))


@torch.no_grad()
def emulate_with(
    data: Snapshots, options: EmulatorOptions, progress: Callable[..., None] = lambda *_: None
) -> Emulator:
    """Do the work of `emulate`, and report on its progress."""
    if (problem := obstacle(data)) is not None:
        raise InputError(problem)
    splits, validation = make_splits(data, ParameterRange.of(data), True)
    layout, time_mean = scaled_layout(data)
    search = None
    for dims in wave_axes(data.grid, options.basis, options.rank != "auto"):
        other = Search(data, Series.of(data, layout, time_mean, dims), splits, options, progress)
        search = other if search is None or beats(other.plain, search.plain) else search
    assert search is not None
    chosen, escape = lasting(search, search.run())
    progress(None, "validating")
    starter = chosen if chosen.design.memory == 1 else search.staged(replace(chosen.design, memory=1))
    parts = [(_Fit.of(search, index, chosen, starter), split) for index, split in enumerate(splits)]
    parts = [(fit, split) for fit, split in parts if fit is not None]

    scored = {run: int(split.scored[run].sum()) for split in reversed(splits) for run in split.members.tolist()}
    # A linear step fades to the mean by itself as its skill ends. Products can invent a fixed point or a cycle instead.
    span = sum(scored.values()) if chosen.design.stages else math.inf

    def twins(**changes: Any) -> list[Twin]:
        return [Twin(fit.model(data, **changes), split) for fit, split in parts if fit is not None]

    def hedged(one_snapshot: bool, grows: bool = True) -> tuple[list[list[float]], float]:
        return hedge.fitted_table(_hedge_samples(twins(grows=grows), data, one_snapshot), span)

    (full, _), grows = hedged(False), True
    short = full
    if chosen.design.memory > 1:
        (short, _), grows = min(((hedged(True, grows), grows) for grows in (True, False)), key=lambda pair: pair[0][1])
    changes = {"grows": grows, "hedges": [hedge.faded(table, escape) for table in (full, short)]}
    final = _Fit.of(search, -1, chosen, starter)
    assert final is not None
    model = final.model(data, _landmarks(search, chosen.design), **changes)
    found = validate(twins(**changes), data)
    model.time_mean, model.field_range = time_mean, FieldRange.of(layout, data)
    fold = search.fold(-1, chosen.design)
    missed = (fold.missed(chosen.design.rank).sum() / fold.energy.sum()).sqrt()
    model.report = {"validation": validation, "trials": search.table(chosen), "projection_error": float(missed)}
    model.report |= {
        "validation_error": finite(found.errors.relative),
        "fluctuation_error": finite(found.errors.fluctuation),
    }
    model.report |= found.entries()
    if model.memory > 1:
        cold = validate(twins(**changes), data, one_snapshot=True)
        model.report |= {"short_skill": cold.skill.as_json(), "short_error": finite(cold.errors.fluctuation)}
    model.report |= judge({"validation": found.errors}, None, lambda _: (), found.skill)
    notices = [Notice("verdict", verdict) for verdict in [model.report["verdict"]] if verdict]
    if escape is not None and hedge.reach(full) > hedge.FADING[0] * escape:
        lead = hedge.FADING[0] * escape * model.time_step
        notices.append(
            Notice(
                "fades",
                f"Left to itself, this emulator's step grows beyond the data. From a lead time of {lead:.3g} on, its "
                "forecasts therefore give way to the mean. Train on a longer record to forecast further.",
            )
        )
    model.report |= warning_entries(notices)
    for notice in notices:
        warn(notice.code, notice.text)
    return model


@dataclass(frozen=True)
class _Fit:
    """The arrays of an emulator that was fitted to one fold."""

    basis: WaveBasis
    origin: Tensor
    weights: Tensor
    settings: Settings

    @classmethod
    def of(cls, search: Search, index: int, trial: Trial, starter: Trial) -> "_Fit | None":
        """Return None if the fold has too few snapshots in a row for this memory."""
        fold, stages = search.fold(index, trial.design), []
        if not len(fold.steps(trial.design.memory)):
            return None
        for each in dict.fromkeys([trial, starter]):
            *earlier, last = fold.weights(fold.within_reach(each.design), each.penalties[:-1], [each.penalties[-1]])
            stages += [*earlier, last[0]]
        design, sizes = fold.within_reach(trial.design), [stage.shape[1] for stage in stages]
        settings = Settings(design, list(trial.penalties), search.series.step, fold.has_inputs, sizes)
        return cls(fold.recurrence(design).basis, fold.origin, torch.cat(stages, 1), settings)

    def model(self, data: Snapshots, landmarks: Tensor | None = None, **changes: Any) -> Emulator:
        return Emulator(
            self.basis, self.origin, ParameterRange.of(data), self.weights, replace(self.settings, **changes), landmarks
        )


def _landmarks(search: Search, design: Design) -> Tensor | None:
    """Return some training states with their histories, from which a filter can start."""
    fold, lags = search.fold(-1, design), lags_for(design.memory)
    points = np.flatnonzero(search.series.streak >= lags)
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
