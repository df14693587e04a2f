"""Which of a run's models to use, and whether its scores bear out what its own validation found."""

import math
from collections.abc import Iterator, Mapping

import torch

from ..errors import Notice, collecting_warnings
from ..learn.select.levels import CLOSE, GOOD
from ..model.base import Model
from ..model.reports import warning_entries, warnings_in
from ..model.skill import Skill
from ..model.verdict import Errors, accounts_for, judge, noisy
from ..numerals import percent
from ..space.snapshots import Snapshots
from .scores import Score

MAIN, REFINED = "sr_opinf", "sr_opinf_refined"
_AMPLE = 1e-4  # of the fluctuation; no user would trade the speed of a model this good for more accuracy
_CLEARLY = 2.0  # A model in discrete time holds only for data that is sampled like its own, so it must win clearly.


def best_model(models: Mapping[str, Model]) -> str:
    """Choose among models, fastest first, by what validation found. No score of the run plays a part."""
    # A model that was not searched has no forecasts in common with the others, only its own errors.
    key = "continued_error" if all("continued_error" in m.report for m in models.values()) else "fluctuation_error"

    def error(name: str) -> float:
        found = models[name].report.get(key)
        return found if isinstance(found, float) else math.inf

    if not (trusted := [name for name, model in models.items() if model.report.get("trusted")]):
        return min(models, key=error)
    best = trusted[0]
    for name in trusted[1:]:
        margin, ample = (CLOSE, _AMPLE) if models[name].time_step is None else (_CLEARLY, GOOD)
        if not models[name].report.get("rival") and error(best) > max(margin * error(name), ample):
            best = name
    return best


def is_unbeatable(model: Model) -> bool:
    """Whether no model in discrete time could take this one's place as the best."""
    error = model.report.get("continued_error")
    return bool(model.report.get("trusted")) and not model.report.get("rival") and error is not None and error <= GOOD


def reconsider(
    model: Model, scores: Mapping[str, Score], truths: Mapping[str, Snapshots], skill: Skill | None = None
) -> Notice | None:
    """Withdraw trust from a model whose scores are poor, and return the new verdict. `truths` are the scored data."""
    if not scores or model.report.get("verdict") is not None:
        return None
    means = {split: score.means for split, score in scores.items()}

    def causes(errors: Errors) -> Iterator[Notice]:
        split = next(name for name in means if means[name] is errors)
        yield from noisy(model.report.get("noise", 0.0), errors)
        if split in truths and accounts_for(missed := _unrepresented(model, truths[split]), errors.centred):
            yield Notice(
                "new_shapes",
                f"The model's states cannot hold {percent(missed)} of the last snapshots. Train on a longer span, or "
                "on trajectories that reach such states.",
            )

    if not any(errors.is_large for errors in means.values()):
        model.report.setdefault("trusted", True)
        return None
    model.report |= judge(means, None, causes, skill)
    verdict = Notice("verdict", str(model.report["verdict"]))
    model.report |= warning_entries([*warnings_in(model.report), verdict])
    return verdict


def _unrepresented(model: Model, data: Snapshots) -> float:
    """Return the mean share of each run's last snapshot that encoding and decoding lose."""
    layout, shares = model.layout, []
    with collecting_warnings(silent=True):
        for run, count in enumerate(data.counts):
            u = data.read(run, [count - 1])
            shares.append(
                layout.energy(layout.pack(model.decode(model.encode(u)) - u)) / layout.energy(layout.centre(u))
            )
    return float(torch.cat(shares).sqrt().mean())
