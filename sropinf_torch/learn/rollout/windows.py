"""Short forecasts from many snapshots at once, and their loss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...integrate.polynomial import PolynomialSystem
from ...integrate.signal import Signal, cut_windows, select_members
from ...integrate.solution import Solution
from ...integrate.solve import integrate
from ...model.splits import spread
from ...rom.tolerances import solver_options
from ..regress.terms import trajectory_terms
from .trajectories import Trajectories

CEILING = 1e-2  # the most that a snapshot's squared relative error can cost, and what a failure costs
_INTERVALS = 2048  # that the windows cover, unless the model has so many coefficients that it needs more
_BOUND = 10.0  # a window that reaches this many times the data's size has diverged
_BATCH_VALUES = 2**21  # of features that a backward pass holds


@dataclass(frozen=True)
class Windows:
    """A window that its trajectory cuts short is padded by repeating its last snapshot."""

    runs: Trajectories
    rows: Tensor  # (window, time): into the track's samples
    t: Tensor  # (window, time)
    theta: Tensor | Signal
    energy: Tensor  # (window, 1): the mean |u|^2 of its trajectory
    share: Tensor  # (window, time): each snapshot's weight in the loss; 0 on padding

    @classmethod
    def of(cls, runs: Trajectories, length: int) -> "Windows":
        data, samples = runs.data, runs.samples
        members, index = _places(runs, length)
        rows, t = (table[members[:, None], index] for table in (samples.data.timetable.row_index, data.timetable.times))
        theta = trajectory_terms(data, runs.model.features, torch.arange(len(data), device=t.device))
        theta = cut_windows(theta, members, index) if isinstance(theta, Signal) else theta[members]
        energy = torch.stack([part.mean() for part in samples.energy.split(data.counts)])
        real = (index.diff(prepend=index[:, :1] - 1) > 0).double()
        return cls(runs, rows, t, theta, energy[members, None], real / real.sum())

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, which: Tensor) -> "Windows":
        theta = select_members(self.theta, which) if isinstance(self.theta, Signal) else self.theta[which]
        return Windows(self.runs, self.rows[which], self.t[which], theta, self.energy[which], self.share[which])

    def forecast(self, weights: Tensor, offsets: Tensor | float = 0.0) -> Solution:
        """From each window's first snapshot, moved by `offsets` (window, state)."""
        model, samples = self.runs.model, self.runs.samples
        basis, rtol = model.basis, max(self.runs.rtol, 1e-6)
        system = PolynomialSystem(weights[None], basis.transport, model.features.degree, model.delta, self.theta)
        # The default atol would spend most steps on the weakest modes, which hardly touch the loss.
        options = solver_options(
            basis.template,
            basis.rank,
            basis.amplitude,
            rtol,
            atol=0.1 * rtol * basis.amplitude,
            max_steps=100 * self.t.shape[1],
            bound=_BOUND * float(samples.energy.max().sqrt()) / basis.amplitude,
        )
        return integrate(system, samples.y[self.rows[:, 0]] + offsets, self.t, options)

    def errors(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """(window, time): the squared relative errors, less what the modes miss, and where they exist."""
        samples, sound = self.runs.samples, y.isfinite().all(-1)
        squared = samples.squared_error(torch.where(sound[..., None], y, 0.0), self.rows)
        return (squared - samples.outside[self.rows]) / self.energy, sound

    def loss(self, y: Tensor) -> Tensor:
        """The mean of the errors, which level off so that a diverging window costs much but steers little."""
        errors, sound = self.errors(y)
        return (self.share * torch.where(sound, errors / (1 + errors / CEILING), CEILING)).sum()

    def batches(self, solution: Solution) -> Iterator[tuple[Tensor, "Windows"]]:
        """The windows again, fit for a backward pass: their indices, and each up to where it failed.

        A batch costs as many steps as its slowest member, so like goes with like.
        """
        sound = solution.y.isfinite().all(-1)
        reached = replace(self, t=torch.where(sound, self.t, self.t[:, :1]).cummax(1).values, share=self.share * sound)
        moving = (reached.t[:, -1] > reached.t[:, 0]).nonzero()[:, 0]
        order = moving[solution.steps[moving].argsort(descending=True, stable=True)]
        while len(order):
            each = 3 * int(solution.steps[order[0]]) * self.runs.model.weights[..., 0].numel()
            count = max(1, _BATCH_VALUES // each)
            yield order[:count], reached.select(order[:count])
            order = order[count:]


def _places(runs: Trajectories, length: int) -> tuple[Tensor, Tensor]:
    """Each window's trajectory, and its snapshots (window, time). With scarce data they overlap by half."""
    device, model = runs.scored.device, runs.model
    firsts = (runs.scored.int().argmax(1) - 1).clamp(min=0).tolist()
    spans = [(first, count - 1) for first, count in zip(firsts, runs.data.counts, strict=True)]
    length = min(length, max(last - first for first, last in spans))
    budget = max(_INTERVALS, 4 * model.features.count(model.rank))
    stride = (length + 1) // 2 if 4 * sum(last - first for first, last in spans) <= budget else length
    places = torch.tensor(
        [
            (member, start, last)
            for member, (first, last) in enumerate(spans)
            for start in range(first, max(last - length + stride, first + 1), stride)
        ],
        device=device,
    )
    members, starts, lasts = spread(places, max(budget // length, 16)).unbind(1)
    return members, torch.minimum(starts[:, None] + torch.arange(length + 1, device=device), lasts[:, None])
