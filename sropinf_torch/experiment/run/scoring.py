"""The scores of a run's models: on each split, and by lead time."""

import torch
from torch import Tensor

from ...errors import InputError, Notice, collecting_warnings, merged
from ...learn.reduce.team import Team
from ...model.base import Model
from ...model.reports import skill_in
from ...model.skill import Skill
from ...model.splits import Split, spread
from ...model.validation import Twin, validate
from ...space.snapshots import Snapshots, picked
from ..scores import CONTINUED, Score, honoured, score_windows
from ..show.screen import Screen
from .learning import Learned

Scored = tuple[dict[str, Score], list[Notice]]  # a model's scores by split, and the warnings that scoring gave


def before_holdout(data: Snapshots, holdout: float) -> Snapshots:
    if not holdout:
        return data
    early = data.timetable.until(1 - holdout)
    if int(early.sum(1).min()) < 2 or not bool((data.timetable.valid & ~early).any(1).all()):
        raise InputError(f"holdout {holdout:g} leaves too few snapshots to fit or to score; choose another fraction")
    return picked(data, range(len(data)), early)


def is_fair(model: Model, split: str) -> bool:
    """Whether a split says anything against a model. One with memory is not meant to start from a single snapshot."""
    return model.memory == 1 or split == CONTINUED


def score_model(learned: Learned, name: str, splits: dict[str, Snapshots], team: Team, screen: Screen) -> Scored:
    model, holdout = learned.models[name], learned.config.holdout
    options = honoured(model, learned.config.solver)
    tasks: list[tuple[Snapshots, dict[str, Tensor], Snapshots | None]] = []  # the truth, its windows, what precedes it
    for split, data in splits.items():
        if split == "train" and holdout:
            early = data.timetable.until(1 - holdout)
            late = picked(data, range(len(data)), data.timetable.valid & ~early)
            tasks.append((data, {"train": early, "holdout": data.timetable.valid & ~early}, None))
            tasks.append((late, {CONTINUED: late.timetable.valid}, before_holdout(data, holdout)))
        else:
            tasks.append((data, {split: data.timetable.valid}, None))
    scores: dict[str, Score] = {}
    notices: list[Notice] = []
    with screen.progress(f"Scoring {name}") as update:
        for index, (data, windows, before) in enumerate(tasks):
            split = next(iter(windows))

            def progress(fraction: float, index: int = index, split: str = split) -> None:
                update((index + fraction) / len(tasks), split)

            with collecting_warnings(silent=True) as found:
                scores |= score_windows(model, learned.main, data, windows, options, team, progress, before)
            found = merged(found, len(data)) if is_fair(model, split) else []
            notices += [Notice(n.code, f"In the split {split}: {n.text}") for n in found]
    return scores, notices


def lead_errors(learned: Learned, splits: dict[str, Snapshots], screen: Screen) -> dict[str, Skill]:
    """Return each model's errors by lead time: on the holdout or the test files if there are any, or in validation."""
    config, data = learned.config, splits["train" if learned.config.holdout else list(splits)[-1]]
    if not config.holdout and (config.data is None or not config.data.test):
        found = {name: skill_in(model.report) for name, model in learned.models.items()}
        return {name: skill for name, skill in found.items() if skill is not None}
    valid = data.timetable.valid
    unseen = valid & ~data.timetable.until(1 - config.holdout) if config.holdout else valid
    split = Split(valid & ~unseen, spread(torch.arange(len(data), device=valid.device)), unseen)
    with screen.progress("Scoring by lead time"):
        twins = {name: Twin(model, split, honoured(model, config.solver)) for name, model in learned.models.items()}
        return {name: validate([twin], data, time_mean=learned.main.time_mean).skill for name, twin in twins.items()}
