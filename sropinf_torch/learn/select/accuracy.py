"""A forecast's error against three sizes: the whole field, the field less its offset, and what varies in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..reduce.align import Aligned
from ..reduce.samples import Samples
from .validation import Split

LARGE_ERROR = 0.05
LARGE_FLUCTUATION_ERROR = 0.1


@dataclass(frozen=True)
class Errors:
    """Means over the trajectories that were forecast. A failure makes them infinite."""

    relative: float  # equation 36
    centred: float  # the same for the field less its offset, which the search compares
    fluctuation: float | None  # against the distance from the time mean; None for data that never changes

    @property
    def excess(self) -> float:
        """Above 1, a model does not deserve trust."""
        return max(self.centred / LARGE_ERROR, (self.fluctuation or 0.0) / LARGE_FLUCTUATION_ERROR)


@dataclass(frozen=True)
class ErrorNorms:
    """The squared sizes of each snapshot, as (row,), in the order of `Errors`."""

    whole: Tensor
    centred: Tensor
    fluctuation: Tensor | None

    @classmethod
    def of(cls, aligned: Aligned) -> "ErrorNorms":
        survey, layout, fluctuation = aligned.survey, aligned.template.layout, aligned.fluctuation
        whole, centred = survey.energy(layout, centred=False), survey.energy(layout, centred=True)
        steady = float(fluctuation.mean().sqrt()) <= survey.rounding(layout) + 1e-12 * float(centred.mean().sqrt())
        return cls(whole, centred, None if steady else fluctuation)

    @property
    def share(self) -> float:
        """The order of magnitude of the fluctuation, against the field less its offset."""
        if self.fluctuation is None:
            return 1.0
        return 10.0 ** min(0, math.ceil(0.5 * math.log10(self.fluctuation.sum() / self.centred.sum())))

    def errors(self, samples: Samples, splits: Sequence[Split], centred: Sequence[float]) -> Errors:
        """From the errors of `rollout_errors`, for all members of the splits in turn."""
        rows = torch.cat([samples.data.timetable.row_index[split.members] for split in splits])
        scored = torch.cat([split.scored[split.members] for split in splits])

        def against(size: Tensor) -> float:
            own, other = ((energy[rows] * scored).sum(1) for energy in (samples.energy, size))
            return float((own.new_tensor(centred) * (own / other).sqrt()).nan_to_num(math.inf, math.inf).mean())

        if not all(map(math.isfinite, centred)):
            return Errors(math.inf, math.inf, None if self.fluctuation is None else math.inf)
        fluctuation = None if self.fluctuation is None else against(self.fluctuation)
        return Errors(against(self.whole), against(self.centred), fluctuation)
