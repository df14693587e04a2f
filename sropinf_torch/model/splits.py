"""How the training data is split into a part to fit on and a part to validate on. All kinds of model share this."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..space.snapshots import Snapshots
from .parameters import ParameterRange, parameter_rows, spans

FOLDS = 5  # Each fold then still fits on 80% of the trajectories.
CUTS = (0.6, 0.7, 0.8)  # the shares of the time span to fit on when its end validates, since one cut can be lucky
FEWEST_SNAPSHOTS = 4  # A run needs three snapshots to differentiate, and one to score.
ACROSS_RUNS = "other trajectories"
MEMBERS = 20  # More trajectories than this hardly change a candidate's mean error.


@dataclass(frozen=True)
class Split:
    fit: Tensor  # (trajectory, time): the snapshots to fit on
    members: Tensor  # the trajectories to roll out, each from its first snapshot
    scored: Tensor  # (trajectory, time): the snapshots to score on


def spread(members: Tensor, most: int = MEMBERS) -> Tensor:
    """Return at most `most` of the members, evenly spaced."""
    return members[torch.linspace(0, len(members) - 1, min(most, len(members)), device=members.device).round().long()]


def make_splits(data: Snapshots, trained: ParameterRange, validate: bool) -> tuple[list[Split], str]:
    """Return splits across trajectories if there are several, or else in time, and words for which it is."""
    valid = data.timetable.valid
    everyone = torch.arange(len(data), device=valid.device)
    if not validate:
        return [Split(valid, spread(everyone), valid)], "training data"
    if (count := min(FOLDS, len(data))) > 1:
        left_out = [everyone % count == fold for fold in range(count)]
        splits = [Split(valid & ~out[:, None], spread(everyone[out], MEMBERS // count), valid) for out in left_out]
        theta = trained.theta(parameter_rows(data))
        # A fold that loses a parameter value it cannot do without would fail for that reason alone.
        if not spans(theta) or all(spans(theta[split.fit[valid]]) for split in splits):
            return splits, ACROSS_RUNS
    members = spread(everyone, MEMBERS // len(CUTS))
    # However uneven the times, each part keeps enough snapshots to differentiate or to score.
    early = [data.timetable.until(cut) | (valid.cumsum(1) < FEWEST_SNAPSHOTS) for cut in CUTS]
    return [Split(fit & valid, members, valid & ~fit) for fit in early], "end of the window"
