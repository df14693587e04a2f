"""Forecasts of a chunk, what is kept of each member, and the warnings for the whole ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from ...errors import Notice, collecting_warnings, merged, warn
from ...integrate.signal import Signal
from ...integrate.solution import Status
from ...model.base import Model
from ...model.inputs import warn_if_extrapolating
from ...model.reports import warnings_in
from ...tensors import to_numpy
from ..forecasts import Forecast
from .members import Chunk


@dataclass(frozen=True)
class Outcomes:
    """A few numbers per member, on the host."""

    status: np.ndarray
    failed_at: np.ndarray
    low: np.ndarray  # (member, p): the range of each parameter, which only an input fills
    high: np.ndarray

    @classmethod
    def of(cls, forecast: Forecast, chunk: Chunk) -> "Outcomes":
        """Keep what the report needs of a chunk's forecast, whose fields must have been made."""
        kept = (forecast.status, forecast.failed_at, *_ranges(chunk))
        # Copies, since a view would keep the chunk's larger arrays alive.
        return cls(*(to_numpy(values).copy() for values in kept))

    @classmethod
    def joined(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def failed(self) -> int:
        return int(np.count_nonzero(self.status))


def _ranges(chunk: Chunk) -> tuple[Tensor, Tensor]:
    if isinstance(chunk.parameters, Signal):
        signal, ends = chunk.parameters, chunk.t[:, [0, -1]]
        during = ((ends[:, :1] <= signal.t) & (signal.t <= ends[:, 1:]))[..., None]
        at_ends = signal(ends)
        return torch.cat([torch.where(during, signal.values, at_ends[:, :1]), at_ends], 1).aminmax(dim=1)
    values = chunk.t[:, :0] if chunk.parameters is None else chunk.parameters
    return values, values


def ensemble_warnings(model: Model, outcomes: Outcomes, from_chunks: Sequence[Notice]) -> list[Notice]:
    """Return one warning of each code for the whole ensemble, and then those of the model's training."""
    with collecting_warnings(silent=True) as messages:
        for code in np.unique(outcomes.status[outcomes.status > 0]):
            members = np.flatnonzero(outcomes.status == code)
            warn(
                Status(code).name.lower(),
                f"{len(members)} of {len(outcomes.status)} member(s) {Status(code).message}. The first is "
                f"member {members[0]}, at t = {outcomes.failed_at[members[0]]:g}.",
            )
        if model.parameter_names:
            warn_if_extrapolating(model.parameter_range, np.concatenate([outcomes.low, outcomes.high]))
    covered = {notice.code for notice in messages}
    messages += merged((notice for notice in from_chunks if notice.code not in covered), len(outcomes.status))
    return messages + [Notice(old.code, f"When the model was trained: {old.text}") for old in warnings_in(model.report)]
