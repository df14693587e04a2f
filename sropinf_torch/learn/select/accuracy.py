"""A forecast's error against three sizes: the whole field, the field less its offset, and what varies in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.splits import Split
from ...model.verdict import Errors
from ..reduce.align import Aligned
from ..reduce.samples import Samples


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

    def varying_share(self, rows: int) -> float:
        """Return the size of what varies in the first `rows` snapshots, relative to the field less its offset."""
        if self.fluctuation is None:
            return 1.0
        return min(1.0, float((self.fluctuation[:rows].sum() / self.centred[:rows].sum()).sqrt()))

    def errors(self, samples: Samples, splits: Sequence[Split], centred: Sequence[float]) -> Errors:
        """Convert the results of `rollout_errors`, for all members of the splits in turn, to the three means."""
        rows = torch.cat([samples.data.timetable.row_index[split.members] for split in splits])
        scored = torch.cat([split.scored[split.members] for split in splits])

        def against(size: Tensor) -> float:
            own, other = ((energy[rows] * scored).sum(1) for energy in (samples.energy, size))
            return float((own.new_tensor(centred) * (own / other).sqrt()).nan_to_num(math.inf, math.inf).mean())

        if not all(map(math.isfinite, centred)):
            return Errors(math.inf, math.inf, None if self.fluctuation is None else math.inf)
        fluctuation = None if self.fluctuation is None else against(self.fluctuation)
        return Errors(against(self.whole), against(self.centred), fluctuation)
