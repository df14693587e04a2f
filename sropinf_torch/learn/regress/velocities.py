"""What the regression fits: the velocities of the reduced coordinates."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...model.parameters import parameter_rows
from ...rom.features import Features
from ...space.snapshots import Snapshots
from ...tensors import as_tensor, to_numpy
from ..reduce.samples import Samples
from .derivatives import estimate
from .ridge import Regression


@dataclass(frozen=True)
class Velocities:
    """States and the projections [f; g] of their velocities (equations 29 and 31), at any rank up to the basis's."""

    a: Tensor  # (row, rank)
    rates: Tensor  # (row, rank + shift): [f; g] if supplied, else [a'; c']
    parameters: Tensor  # (row, p)
    trust: Tensor | None  # (row,): the regression's weights when the rates are estimates

    @classmethod
    def of(cls, samples: Samples, smoothing: bool, keep: Tensor | None = None) -> "Velocities":
        """Take or estimate the velocities of the snapshots that `keep` (trajectory, time) marks, from those alone."""
        data = samples.data
        keep = data.timetable.valid if keep is None else keep
        rows = keep[data.timetable.valid]
        parameters = parameter_rows(data)[rows]
        if (supplied := samples.rates) is not None:
            return cls(samples.a[rows], supplied[rows], parameters, None)
        parts = runs(data, samples.y, keep)
        if (fewest := min(len(t) for t, _ in parts)) < 3:
            raise InputError(f"time derivatives need 3 snapshots, and a trajectory has {fewest}; add more, or dudt")
        columns = zip(*(estimate(t, y, smoothing) for t, y in parts), strict=True)
        y, rates, trust = (as_tensor(np.concatenate(x), "y", samples.a.device) for x in columns)
        return cls(y[:, : samples.rank], rates, parameters, trust)

    def regression(self, samples: Samples, features: Features, amplitude: float) -> Regression:
        a, theta = self.a[:, : samples.rank], features.theta(self.parameters)
        return Regression(features, a, theta, self.targets(samples), amplitude, self.trust)

    def targets(self, samples: Samples) -> Tensor:
        """(row, rank + shift): [f; g] in the modes of `samples`, which are the leading ones."""
        rank, most = samples.rank, self.a.shape[1]
        shape, shift = self.rates[:, :rank], self.rates[:, most:]
        if self.trust is None:
            return torch.cat([shape, shift], 1)
        # Restore the transport term: f = a' - c' C a and g = -S(a) c'.
        moved = torch.einsum("mk,mj,kji->mi", shift, self.a[:, :rank], samples.transport)
        return torch.cat([shape, torch.zeros_like(shift)], 1) - moved


def runs(data: Snapshots, columns: Tensor, keep: Tensor) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times and rows that `keep` (trajectory, time) marks, for each trajectory that has some, on the host."""
    counts = [count for count in keep.sum(1).tolist() if count]
    parts = zip(
        data.timetable.times[keep].split(counts), columns[keep[data.timetable.valid]].split(counts), strict=True
    )
    return [(to_numpy(t), to_numpy(part)) for t, part in parts]
