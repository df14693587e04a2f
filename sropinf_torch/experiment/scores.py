"""Errors of forecasts against the truth. In every summary a failed trajectory counts as infinitely wrong."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..learn.reduce.team import Team
from ..model.base import Model
from ..model.solver import Solver
from ..model.verdict import Errors
from ..space.snapshots import Snapshots, picked
from ..tensors import to_numpy
from .forecasts import Forecast

CONTINUED = "continued"  # the split that forecasts the holdout from the end of the training data
_CHUNK_VALUES = 2**22


@dataclass(frozen=True)
class Score:
    """One model on one split. Several fields add up after scaling, so that none hides another."""

    cumulative: np.ndarray  # (member, time): the error so far; infinite from a failure on, NaN before the scored times
    by_field: np.ndarray  # (member, field)
    centred: np.ndarray  # (member,): the error against the field less any offset
    fluctuation: np.ndarray  # (member,): against its distance from the training mean; NaN if that is unknown or 0
    status: np.ndarray  # (member,)
    failed_at: np.ndarray  # (member,)

    @classmethod
    def of(cls, energies: Tensor, forecast: Forecast, scored: Tensor) -> "Score":
        """Score a forecast from its `energies` at all times. `scored` (member, time) marks the snapshots that count."""
        miss, size, centred, varying = torch.where(scored[..., None], energies, 0.0).cumsum(2)
        cumulative = (miss.sum(-1) / size.sum(-1)).sqrt()
        total, whole, centred, varying = (sums[:, -1].sum(-1) for sums in (miss, size, centred, varying))
        fluctuation = torch.where(varying > 1e-24 * whole, total / varying, math.nan)
        failed = cumulative[:, -1].isinf()  # a failure after the scored times is not this split's
        status, failed_at = forecast.status * failed, torch.where(failed, forecast.failed_at, math.nan)
        ratios = (ratio.sqrt() for ratio in (miss[:, -1] / size[:, -1], total / centred, fluctuation))
        return cls(*map(to_numpy, (cumulative, *ratios, status, failed_at)))

    @classmethod
    def joined(cls, parts: Sequence["Score"]) -> "Score":
        times = max(part.cumulative.shape[1] for part in parts)
        curves = [np.pad(p.cumulative, ((0, 0), (0, times - p.cumulative.shape[1])), "edge") for p in parts]
        others = ([getattr(part, field.name) for part in parts] for field in fields(cls)[1:])
        return cls(np.concatenate(curves), *map(np.concatenate, others))

    @property
    def errors(self) -> np.ndarray:
        return self.cumulative[:, -1]

    @property
    def failed(self) -> int:
        return int(np.isinf(self.errors).sum())

    @property
    def means(self) -> Errors:
        fluctuation = float(self.fluctuation.mean())
        return Errors(
            float(self.errors.mean()), float(self.centred.mean()), None if math.isnan(fluctuation) else fluctuation
        )

    def summary(self) -> dict[str, float]:
        errors = self.errors
        return {
            "mean": float(errors.mean()),
            "median": float(np.median(errors)),
            "max": float(errors.max()),
            "failed": self.failed,
        }

    def as_json(self, field_names: Sequence[str]) -> dict[str, Any]:
        entry = {
            "errors": self.errors.tolist(),
            "fluctuation_errors": self.fluctuation.tolist(),
            "failed_at": self.failed_at.tolist(),
            "status": self.status.tolist(),
        }
        if len(field_names) > 1:
            entry["field_errors"] = dict(zip(field_names, self.by_field.T.tolist(), strict=True))
        return {**entry, **self.summary()}


def energies(reference: Model, u: Tensor, truth: Tensor) -> Tensor:
    """(4, member, time, field): the squared norms of the error, and of the truth as `Errors` measures against it.

    They have the scales, the offset and the time mean of the `reference` model. NaN in the truth is a gap, and
    counts in none of them.
    """
    layout, mean = reference.layout, reference.time_mean
    weights, gaps = layout.grid.weights.flatten(), layout.pack(truth).isnan()

    def energy(channels: Tensor) -> Tensor:
        squares = channels.masked_fill(gaps, 0).flatten(3).square() @ weights
        return squares.unflatten(-1, (-1, len(layout.names))).sum(-2).nan_to_num(nan=math.inf)

    size = energy(layout.pack(truth))
    centred = energy(layout.centre(truth)) if layout.offsets else size
    varying = torch.zeros_like(size) if mean is None else energy(layout.pack(truth - mean))
    return torch.stack([energy(layout.pack(u - truth)), size, centred, varying])


def honoured(model: Model, solver: Solver) -> dict[str, Any]:
    """Return those of a run's solver options that apply to one of its models."""
    return {name: value for name, value in solver.given().items() if name in model.solver_settings(calibrated=False)}


def forecast(
    model: Model, truth: Snapshots, runs: range, options: dict[str, Any], before: Snapshots | None = None
) -> Forecast:
    """Forecast these runs from their first snapshots, or from the ends of the record that comes `before` them."""
    rows, count = slice(runs.start, runs.stop), max(truth.counts[runs.start : runs.stop])
    parameters = truth.parameters[rows] if model.parameter_names and truth.parameters is not None else None
    parameters = parameters[:, :count] if parameters is not None and parameters.ndim == 3 else parameters
    if before is None:
        start: Tensor | Snapshots = torch.cat([truth.read(run, [0]) for run in runs])
    else:
        start = picked(before, runs, before.timetable.valid[rows])
    return Forecast(model, start, truth.timetable.times[rows, :count], parameters, options)


def score_windows(
    model: Model,
    reference: Model,
    truth: Snapshots,
    windows: dict[str, Tensor],
    options: dict[str, Any],
    team: Team,
    progress: Callable[[float], None],
    before: Snapshots | None = None,
) -> dict[str, Score]:
    """One forecast of each trajectory, scored on each named (member, time) window. The team shares the times."""
    size = max(1, _CHUNK_VALUES // (max(truth.counts) * math.prod(truth.store.shape)))
    parts: dict[str, list[Score]] = {name: [] for name in windows}
    for first in range(0, len(truth), size):
        runs = range(first, min(first + size, len(truth)))
        found = forecast(model, truth, runs, options, before)

        def share(part: int, found: Forecast = found, runs: range = runs) -> Tensor:
            sums = found.t.new_zeros(4, *found.t.shape, len(truth.field_names))
            for times, u in found.blocks(part, team.size):
                for member, run in enumerate(runs):
                    if times.start < truth.counts[run]:
                        own = truth.read(run, times, filled=False)
                        where = slice(times.start, times.start + len(own))
                        sums[:, member, where] = energies(reference, u[None, member, : len(own)], own[None])[:, 0]
                progress((runs.start + len(runs) * min(1, team.size * times.stop / sums.shape[2])) / len(truth))
            return sums.cpu()

        sums = torch.stack(team.map(share, range(team.size))).sum(0).to(found.t.device)
        for name, scored in windows.items():
            parts[name].append(Score.of(sums, found, scored[first : first + size, : sums.shape[2]]))
    return {name: Score.joined(scores) for name, scores in parts.items()}
