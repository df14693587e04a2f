"""Scores of candidate models: fitted on part of the training data, rolled out on the rest.

The tolerance tightens as the errors fall, and whenever a tighter one lowers a good candidate's error, as it does over
records of many periods.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...integrate.polynomial import PolynomialSystem
from ...integrate.solve import integrate
from ...integrate.step_control import MAX_STEPS
from ...model.parameters import parameter_rows
from ...model.splits import FOLDS, MEMBERS, Split, spread
from ...model.validation import Twin
from ...model.verdict import RUNAWAY
from ...rom.features import Features, Penalty
from ...rom.model import ReducedModel
from ...rom.tolerances import solver_options
from ...space.snapshots import Snapshots, joined
from ..reduce.align import Aligned
from ..reduce.rank import held_rank
from ..reduce.samples import Samples, pod
from ..regress.ridge import Regression
from ..regress.terms import trajectory_terms
from ..regress.velocities import Velocities

LOOSEST_RTOL, TIGHTEST_RTOL = 1e-3, 1e-8  # The paper's tolerance ranks poor models, and the second suits exact ones.
_BATCH_VALUES = 2**24  # of weights or states held at once
_BOUND = 10 * RUNAWAY  # A candidate that reaches this many times the data's size is not worth following.
_SPARE_STEPS, _STEPS_PER_RADIAN, _STEPS_PER_SAMPLE = 300, 100, 3  # several times what a sound model needs
_ROUGH_INPUTS = 5  # Inputs may jump at any sample, which takes this many times the steps.


@dataclass(frozen=True)
class SyntheticRuns:
    """Runs that an equation made. They are fitted, and never scored."""

    data: Snapshots | None
    parents: Tensor  # (run, trajectory): the user's trajectories that its start was made from

    def pooled(self, own: Snapshots, splits: list[Split]) -> tuple[Snapshots, list[Split]]:
        """Append these runs to the user's own. A split fits only on runs whose parents it fits on."""
        if self.data is None:
            return own, splits
        pool = joined(own, self.data)
        runs = pool.timetable.valid[len(own) :]

        def extended(marks: Tensor, more: Tensor) -> Tensor:
            return torch.cat(
                [torch.nn.functional.pad(marks, (0, runs.shape[1] - marks.shape[1])), runs & more[:, None]]
            )

        usable = [~(self.parents & ~split.fit[:, 0]).any(1) for split in splits]
        pairs = zip(splits, usable, strict=True)
        return pool, [Split(extended(s.fit, fit), s.members, extended(s.scored, fit & False)) for s, fit in pairs]


def tolerance_for(error: float, loosest: float = LOOSEST_RTOL / 10) -> float:
    """Return the power of ten, as an rtol, that is at least three times below a model's own error."""
    return min(loosest, 10.0 ** math.floor(math.log10(min(max(error / 3, TIGHTEST_RTOL), 1.0))))


def projection_errors(samples: Samples, split: Split) -> Tensor:
    """(member,): the share of the split's scored snapshots that the modes miss."""
    rows = samples.data.timetable.row_index[split.members]
    return samples.scored_error(samples.y[rows], rows, split.scored[split.members])


def rollout_errors(
    samples: Samples,
    features: Features,
    weights: Tensor,
    delta: float,
    split: Split,
    rtol: float,
    max_steps: int = MAX_STEPS,
) -> Tensor:
    """(candidate, member): the relative error of each of `weights` on the split. Infinite for a failure."""
    data = samples.data
    rows = samples.data.timetable.row_index[split.members]
    pairs = torch.arange(len(weights) * len(rows), device=rows.device)
    owner, member = pairs // len(rows), pairs % len(rows)
    theta = trajectory_terms(data, features, split.members[member])
    system = PolynomialSystem(
        weights, samples.transport, features.degree, delta, theta, owner if len(weights) > 1 else None
    )
    largest = float(samples.energy.max().sqrt()) / samples.amplitude
    options = solver_options(
        samples.template, samples.rank, samples.amplitude, rtol, max_steps=max_steps, bound=_BOUND * largest
    )
    y = integrate(system, samples.y[rows[member, 0]], data.timetable.times[split.members[member]], options).y
    errors = samples.scored_error(y.unflatten(0, (len(weights), -1)), rows, split.scored[split.members])
    return errors.nan_to_num(nan=math.inf, posinf=math.inf)


def escape_time(
    samples: Samples, features: Features, weights: Tensor, delta: float, narrow: bool = False
) -> float | None:
    """Return when a forecast for as long again as the data, from its end or its start, fails or runs away.

    The `narrow` test starts from the end alone, and allows for no growth.
    """
    data, runs = samples.data, samples.energy.split(samples.data.counts)
    # Data that grows may go on growing, at the rate of its second half.
    growth = 1.0 if narrow else min(_BOUND**2, max(float(run.max() / run[: len(run) // 2 + 1].max()) for run in runs))
    bound = RUNAWAY * growth * float(samples.energy.max().sqrt()) / samples.amplitude
    members = spread(torch.arange(len(data), device=samples.a.device), MEMBERS // FOLDS)
    has_inputs = data.parameters is not None and data.parameters.ndim == 3  # These stay at their last values.
    starts, times = [-1] if narrow or has_inputs else [-1, 0], data.timetable.times[members]
    rows = data.timetable.row_index[members][:, starts].flatten()
    ends = (2 * times[:, -1:] - times[:, :1]).expand(-1, len(starts))
    span, theta = torch.stack([times[:, starts], ends], -1).flatten(0, 1), features.theta(parameter_rows(data)[rows])
    system = PolynomialSystem(weights[None], samples.transport, features.degree, delta, theta)
    solution = integrate(
        system,
        samples.y[rows],
        span,
        solver_options(samples.template, samples.rank, samples.amplitude, LOOSEST_RTOL / 10, bound=bound),
    )
    return float(solution.failed_at[solution.status > 0].min()) if bool(solution.status.any()) else None


class Fold:
    """One split under one template. Its basis, too, comes from the fitted part alone."""

    def __init__(
        self, aligned: Aligned, split: Split, features: Features, most: int, smoothing: bool, delta: float
    ) -> None:
        self.split, self.features, self.smoothing, self.delta = split, features, smoothing, delta
        self.rows = split.fit[aligned.data.timetable.valid]
        self.samples, amplitudes = pod(aligned, most, self.rows)
        self.held = held_rank(aligned, amplitudes)
        self._recent: dict[tuple[int, float], tuple[Samples, Regression]] = {}

    @cached_property
    def velocities(self) -> Velocities:
        return Velocities.of(self.samples, self.smoothing, self.split.fit)

    @cached_property
    def _effort(self) -> float:
        """The most steps that a rollout may take at the loosest tolerance.

        A bad candidate can oscillate wildly without ever diverging, and would take most of the search's time.
        """
        data, velocities = self.samples.data, self.velocities
        turning = velocities.rates[:, : self.samples.rank].norm(dim=1).sum() / velocities.a.norm(dim=1).sum()
        has_inputs, times = data.parameters is not None and data.parameters.ndim == 3, data.timetable.times
        for_samples = _STEPS_PER_SAMPLE * (_ROUGH_INPUTS if has_inputs else 1) * max(data.counts)
        return _SPARE_STEPS + for_samples + _STEPS_PER_RADIAN * float(turning * (times[:, -1] - times[:, 0]).max())

    def floors(self, rank: int) -> Tensor:
        """(member,): the error of projection alone, which no model of this rank can beat."""
        return projection_errors(self.samples.truncated(min(rank, self.held)), self.split)

    def _regression(self, rank: int, amplitude: float) -> tuple[Samples, Regression]:
        if (found := self._recent.get((rank, amplitude))) is None:
            samples = self.samples.truncated(min(rank, self.held), self.rows)
            found = samples, self.velocities.regression(samples, self.features, amplitude)
            # A climb mostly ends one rank past its winner.
            self._recent = dict(list(self._recent.items())[-1:]) | {(rank, amplitude): found}
        return found

    def _most_steps(self, rtol: float) -> int:
        return math.ceil(self._effort * (LOOSEST_RTOL / rtol) ** 0.25)

    def twin(self, rank: int, penalty: Penalty, rtol: float, split: Split) -> Twin:
        """Return this fold's model, to be validated on a split of the user's own data."""
        samples, regression = self._regression(rank, penalty.amplitude)
        weights = regression.weights(samples.a.new_tensor([penalty[:2]]))[0]
        model = ReducedModel(samples.basis, self.features, weights, self.delta)
        return Twin(model, split, {"rtol": rtol, "max_steps": self._most_steps(rtol)})

    def errors(self, rank: int, amplitude: float, penalties: Tensor, rtol: float) -> Tensor:
        """(candidate, member), with all candidates in one batch as far as memory allows."""
        samples, regression = self._regression(rank, amplitude)
        each = len(self.split.members) * (rank + 2) * max(self.features.count(rank), 3 * self.split.fit.shape[1])
        steps = self._most_steps(rtol)
        batches = penalties.split(max(1, _BATCH_VALUES // each))
        return torch.cat(
            [
                rollout_errors(samples, self.features, regression.weights(b), self.delta, self.split, rtol, steps)
                for b in batches
            ]
        )
