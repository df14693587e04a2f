"""Errors of forecasts against the truth. In every summary a failed trajectory counts as infinitely wrong."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..rom.model import Prediction, ReducedModel
from ..space.snapshots import Snapshots
from ..tensors import to_numpy

_CHUNK_VALUES = 2**22


@dataclass(frozen=True)
class Score:
    """One model on one split. Several fields add up after scaling, so that none hides another."""

    cumulative: np.ndarray  # (member, time): equation 37; infinite from a failure on, NaN before the scored times
    by_field: np.ndarray  # (member, field)
    status: np.ndarray  # (member,)
    failed_at: np.ndarray  # (member,)

    @classmethod
    def of(cls, model: ReducedModel, forecast: Prediction, truth: Snapshots, scored: Tensor) -> "Score":
        """`scored` (member, time) marks the snapshots that count."""
        layout = model._basis.layout

        def sums(u: Tensor) -> Tensor:
            channels = layout.pack(u)
            energy = layout.grid.inner(channels, channels).unflatten(-1, (-1, len(layout.names))).sum(-2)
            return torch.where(scored[..., None], energy.nan_to_num(nan=math.inf), 0.0).cumsum(1)

        miss, size = sums(forecast.u - truth.u), sums(truth.u)
        cumulative = (miss.sum(-1) / size.sum(-1)).sqrt()
        failed = cumulative[:, -1].isinf()  # a failure after the scored times is not this split's
        status, failed_at = forecast.status * failed, torch.where(failed, forecast.failed_at, math.nan)
        return cls(*map(to_numpy, (cumulative, (miss[:, -1] / size[:, -1]).sqrt(), status, failed_at)))

    @classmethod
    def joined(cls, parts: Sequence["Score"]) -> "Score":
        times = max(part.cumulative.shape[1] for part in parts)
        curves = [np.pad(p.cumulative, ((0, 0), (0, times - p.cumulative.shape[1])), "edge") for p in parts]
        others = ([getattr(part, name) for part in parts] for name in ("by_field", "status", "failed_at"))
        return cls(np.concatenate(curves), *map(np.concatenate, others))

    @property
    def errors(self) -> np.ndarray:
        return self.cumulative[:, -1]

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
            "failed_at": self.failed_at.tolist(),
            "status": self.status.tolist(),
        }
        if len(field_names) > 1:
            entry["field_errors"] = dict(zip(field_names, self.by_field.T.tolist(), strict=True))
        return {**entry, **self.summary()}


def forecast(model: ReducedModel, truth: Snapshots, options: dict[str, Any]) -> Prediction:
    """From each trajectory's first snapshot, with its parameters if the model takes them."""
    return model.predict(truth.u[:, 0], truth.t, truth.parameters if model.parameter_names else None, **options)


def score_windows(
    model: ReducedModel, truth: Snapshots, windows: dict[str, Tensor], options: dict[str, Any]
) -> dict[str, Score]:
    """One forecast of each trajectory, scored on each named (member, time) window."""
    size = max(1, _CHUNK_VALUES // truth.u[0].numel())
    parts: dict[str, list[Score]] = {name: [] for name in windows}
    for first in range(0, len(truth), size):
        chunk = truth[first : first + size]
        predicted = forecast(model, chunk, options)
        for name, scored in windows.items():
            parts[name].append(Score.of(model, predicted, chunk, scored[first : first + size, : chunk.u.shape[1]]))
    return {name: Score.joined(scores) for name, scores in parts.items()}
