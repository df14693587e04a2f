"""The forecasts that validate a model, and what they show. They are the same for every kind of model.

A twin is a model that was learned as the final one was, but on the fitted part of one split. It continues the data
from several origins in the part that it did not see, and is compared with the truth at a ladder of leads.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from ..errors import collecting_warnings
from ..integrate.signal import Signal
from ..modelfile import finite
from ..space.layout import Layout
from ..space.snapshots import Snapshots, picked, read_rows, sample_rows
from ..tensors import evenly, to_numpy
from .base import Model
from .reports import Report
from .skill import LEVELS, Skill
from .splits import Split
from .verdict import Errors

LONGEST_MEMORY = 32  # Models are compared from origins with this many snapshots behind them, or half of their run.
_ORIGINS, _LEADS = 8, 32  # in each split, if they fit in `_VALUES`
_FEWEST_LEADS = 4
_VALUES = 2**23  # of the forecasts of one split
_SAMPLE = 256  # snapshots that give the time mean, and the differences between unrelated snapshots
_POINTS = 2048  # of a snapshot, for the quantiles


@dataclass(frozen=True)
class Twin:
    model: Model
    split: Split
    options: Mapping[str, Any] = field(default_factory=dict)  # of its solver


class Outcome(NamedTuple):
    """One forecast. Its fields are (lead, [field,] *space)."""

    twin: Model
    leads: np.ndarray
    rungs: np.ndarray  # each lead's place on the ladder
    has_history: bool  # whether a model with the longest memory could have used it
    start: Tensor  # with one lead
    u: Tensor
    truth: Tensor  # NaN in any gaps

    def less(self, other: Tensor | float, u: Tensor | None = None) -> Tensor:
        """Return the truth, or `u`, less another field, with 0 in the truth's gaps."""
        return torch.where(self.truth.isnan(), 0, (self.truth if u is None else u) - other)


class Validation(NamedTuple):
    skill: Skill
    errors: Errors  # over all leads, from the origins that every model can use

    def entries(self) -> Report:
        """Return its part of a model's report."""
        return {
            "skill": self.skill.as_json(),
            "skill_horizon": self.skill.horizon,
            "continued_error": finite(self.errors.fluctuation),
        }


def parameters_of(data: Snapshots, runs: list[int]) -> Tensor | Signal | None:
    """Return the parameters of these runs, as a forecast within them takes them."""
    if data.parameters is None or data.parameters.ndim == 2:
        return None if data.parameters is None else data.parameters[runs]
    return Signal(data.timetable.times[runs], data.parameters[runs])


def forecasts(twins: list[Twin], data: Snapshots, one_snapshot: bool = False, density: int = 1) -> Iterator[Outcome]:
    """Yield the twins' forecasts, each from all that precedes its origin, or from the `one_snapshot` there."""
    times, room = to_numpy(data.timetable.times), max(_FEWEST_LEADS, _VALUES // math.prod(data.store.shape))
    origins = [_origins(data, twin.split, max(1, min(density * _ORIGINS, room // _FEWEST_LEADS**2))) for twin in twins]
    step = float(np.median(np.concatenate([np.diff(t[:count]) for t, count in zip(times, data.counts, strict=True)])))
    longest = max(times[run, -1] - times[run, index] for pairs in origins for run, index in pairs) / step
    ladder = step * np.unique(np.geomspace(1, max(longest, 1), min(_LEADS, room // max(map(len, origins)))).round())
    for _, group in groupby(zip(twins, origins, strict=True), lambda item: id(item[0].model)):
        (twin, *_), parts = zip(*group, strict=True)  # A model that is its own twin makes all its forecasts at once.
        pairs = [pair for part in parts for pair in part]
        if twin.model.memory > 1 and not one_snapshot:
            pairs = [pair for pair in pairs if _has_history(data, *pair)] or pairs
        runs, lasts = [run for run, _ in pairs], data.t.new_tensor([index for _, index in pairs])[:, None]
        targets = [_targets(times[run, : data.counts[run]], index, ladder) for run, index in pairs]
        t = [times[run, own.take(range(len(ladder)), mode="clip")] for run, own in zip(runs, targets, strict=True)]
        index = torch.arange(times.shape[1], device=lasts.device)
        record = picked(data, runs, index == lasts if one_snapshot else index <= lasts)
        parameters = parameters_of(data, runs) if twin.model.parameter_names else None
        with torch.no_grad(), collecting_warnings(silent=True):
            found = twin.model.predict(record, np.stack(t), parameters, **twin.options).u
        for (run, origin), own, u in zip(pairs, targets, found, strict=True):
            leads, truth = times[run, own] - times[run, origin], data.read(run, own, filled=False)
            rungs = abs(np.log(leads[:, None] / ladder)).argmin(1)
            yield Outcome(
                twin.model,
                leads,
                rungs,
                _has_history(data, run, origin),
                data.read(run, [origin]),
                u[: len(own)],
                truth,
            )


def validate(
    twins: Iterable[Twin], data: Snapshots, one_snapshot: bool = False, time_mean: Tensor | None = None
) -> Validation:
    """Measure the twins' forecasts. `time_mean` is that of the training data, by default of `data` itself."""
    sample, layout = read_rows(data, sample_rows(data, _SAMPLE)), Layout.of(data, [1.0] * len(data.field_names))
    time_mean = sample.mean(0) if time_mean is None else time_mean
    means = layout.pack(time_mean).flatten(1) @ data.grid.weights.flatten()
    offset = layout.unpack(means.view(-1, *[1] * len(data.grid.shape)).expand(layout.channel_shape))
    places, energies, misses = [], [], []
    for found in forecasts(list(twins), data, one_snapshot):
        rivals = (found.u, found.start, time_mean, offset, 0)
        energies.append(np.stack([_energies(layout, found.less(rival)) for rival in rivals], 1))
        misses.append(_sizes(layout, found.less(found.u), found.truth))
        places.append(np.broadcast_arrays(found.rungs, found.leads, found.has_history))
    rungs, leads, has_history = map(np.concatenate, zip(*places, strict=True))
    groups = [rungs == rung for rung in np.unique(rungs)]
    ladder, table = np.array([leads[group].mean() for group in groups]), np.concatenate(energies)
    scales = table[:, 3].mean(0)  # As in a run's scores, each field counts by its size about its offset.
    is_varied = scales > 1e-24 * table[:, 4].mean(0)
    table = table[..., is_varied] @ (1 / scales[is_varied])
    # Each rung stands for all the leads since the one before.
    spans = zip(np.diff(ladder, prepend=0), (group & has_history for group in groups), strict=True)
    miss, _, varying, centred, whole = sum((span * table[own].mean(0) for span, own in spans if own.any()), np.zeros(5))
    with np.errstate(all="ignore"):
        errors, persistence, mean = np.sqrt(
            np.array([table[group, :3].mean(0) for group in groups]).T / table[:, 2].mean()
        )
        relative, centred, fluctuation = np.sqrt(miss / np.array([whole, centred, varying])).tolist()
    sizes = np.concatenate(misses)
    quantiles = np.stack([_quantiles(sizes[group]) for group in groups], 1)
    quantiles = np.apply_along_axis(_rising, 1, quantiles, np.sum(groups, 1))
    pairs = torch.cat([sample - sample.roll(len(sample) * third // 6, 0) for third in (2, 3)])
    skill = Skill(ladder, errors, persistence, mean, quantiles, _quantiles(_sizes(layout, pairs, pairs)))
    return Validation(skill, Errors(relative, centred, fluctuation if varying > 1e-24 * whole else None))


def _origins(data: Snapshots, split: Split, most: int) -> list[tuple[int, int]]:
    """Return runs with the snapshots to start from, spread evenly from the last one before those that are scored."""
    members = split.members.tolist()
    members, pairs = [members[i] for i in evenly(len(members), max(1, most // 2))], []
    for run in members:
        first, last = max(int(split.scored[run].int().argmax()) - 1, 0), data.counts[run] - 1
        count = max(most // len(members), 1 if first else 2)  # A run's first snapshot has no history.
        pairs += [(run, index) for index in sorted({first + (last - first) * i // count for i in range(count)})]
    return pairs


def _has_history(data: Snapshots, run: int, origin: int) -> bool:
    return origin + 1 >= min(LONGEST_MEMORY, data.counts[run] // 2)


def _targets(t: np.ndarray, origin: int, ladder: np.ndarray) -> np.ndarray:
    """Return the snapshots of a run that lie nearest to each lead that the run reaches."""
    leads = t[origin + 1 :] - t[origin]
    wanted = ladder[: max(1, np.searchsorted(ladder, leads[-1] + ladder[0] / 2))]
    return origin + 1 + np.unique(np.searchsorted((leads[1:] + leads[:-1]) / 2, wanted))


def _energies(layout: Layout, u: Tensor) -> np.ndarray:
    """Return (lead, field): the mean square of each field, and infinity for one of NaN."""
    squares = layout.pack(u).flatten(2).square() @ layout.grid.weights.flatten()
    return to_numpy(squares.unflatten(1, (-1, len(layout.names))).sum(1).nan_to_num(math.inf, math.inf))


def _sizes(layout: Layout, u: Tensor, truth: Tensor) -> np.ndarray:
    """Return (lead, field, value): absolute values at some of the points, and NaN in the truth's gaps.

    Real and imaginary parts count apart.
    """
    points = layout.grid.weights.flatten().nonzero()[:, 0]
    u, truth = (layout.pack(v).flatten(2)[..., points[evenly(len(points), _POINTS)]] for v in (u, truth))
    sizes = u.abs().nan_to_num(math.inf, math.inf).masked_fill(truth.isnan(), math.nan)
    return to_numpy(sizes.unflatten(1, (-1, len(layout.names))).transpose(1, 2).flatten(2))


def _quantiles(sizes: np.ndarray) -> np.ndarray:
    return np.nanquantile(sizes, LEVELS, (0, 2), method="higher")


def _rising(widths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the nearest widths that never shrink with the lead. That evens out the luck of a few forecasts."""
    known = np.logical_and.accumulate(np.isfinite(widths))
    logs = isotonic_regression(np.log(widths[known] + math.ulp(0)), weights=counts[known]).x if known.any() else []
    return np.append(np.exp(logs), np.full(np.sum(~known), math.inf))
