"""Errors of forecasts against the truth. In every summary a failed trajectory counts as infinitely wrong."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equation.model import Equation
from ..learn.accuracy import Errors
from ..loading import AnyModel
from ..rom.prediction import Prediction
from ..space.snapshots import Snapshots
from ..tensors import to_numpy
from .config.schema import Solver

_CHUNK_VALUES = 2**22


@dataclass(frozen=True)
class Score:
    """One model on one split. Several fields add up after scaling, so that none hides another."""

    cumulative: np.ndarray  # (member, time): equation 37; infinite from a failure on, NaN before the scored times
    by_field: np.ndarray  # (member, field)
    centred: np.ndarray  # (member,): the error against the field less any offset
    fluctuation: np.ndarray  # (member,): against its distance from the training mean; NaN if that is unknown or 0
    status: np.ndarray  # (member,)
    failed_at: np.ndarray  # (member,)

    @classmethod
    def of(cls, judge: AnyModel, forecast: Prediction, truth: Snapshots, scored: Tensor) -> "Score":
        """With the scales and the mean of the model `judge`. `scored` (member, time) marks the snapshots that count."""
        layout, mean = judge.layout, judge.time_mean

        def sums(channels: Tensor) -> Tensor:
            energy = layout.grid.inner(channels, channels).unflatten(-1, (-1, len(layout.names))).sum(-2)
            return torch.where(scored[..., None], energy.nan_to_num(nan=math.inf), 0.0).cumsum(1)

        miss, size = sums(layout.pack(forecast.u - truth.u)), sums(layout.pack(truth.u))
        cumulative = (miss.sum(-1) / size.sum(-1)).sqrt()
        total, whole = miss[:, -1].sum(-1), size[:, -1].sum(-1)
        centred = sums(layout.centre(truth.u))[:, -1].sum(-1) if layout.offsets else whole
        varying = whole * 0 if mean is None else sums(layout.pack(truth.u - mean))[:, -1].sum(-1)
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
            "failed": int(np.isinf(errors).sum()),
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


def solver_arguments(model: AnyModel, solver: Solver) -> dict[str, Any]:
    """An equation has a method of its own, and needs far more steps than a reduced model."""
    if isinstance(model, Equation):
        return solver.model_dump(exclude={"method", "backend"}, exclude_defaults=True)
    return solver.model_dump()


def forecast(model: AnyModel, truth: Snapshots, solver: Solver) -> Prediction:
    """From each trajectory's first snapshot, with its parameters if the model takes them."""
    parameters = truth.parameters if model.parameter_names else None
    return model.predict(truth.u[:, 0], truth.t, parameters, **solver_arguments(model, solver))


def score_windows(
    model: AnyModel, judge: AnyModel, truth: Snapshots, windows: dict[str, Tensor], solver: Solver
) -> dict[str, Score]:
    """One forecast of each trajectory, scored on each named (member, time) window."""
    size = max(1, _CHUNK_VALUES // truth.u[0].numel())
    parts: dict[str, list[Score]] = {name: [] for name in windows}
    for first in range(0, len(truth), size):
        chunk = truth[first : first + size]
        predicted = forecast(model, chunk, solver)
        for name, scored in windows.items():
            parts[name].append(Score.of(judge, predicted, chunk, scored[first : first + size, : chunk.u.shape[1]]))
    return {name: Score.joined(scores) for name, scores in parts.items()}
