"""Which of a run's models to use, and the one verdict on it."""

import math
from collections.abc import Mapping
from typing import Any

from ..errors import Notice
from ..learn.select.search import CLOSE
from ..learn.select.verdict import judge
from ..model.base import Model
from ..model.reports import warnings_in
from .scores import Score

MAIN, REFINED, EQUATION = "sr_opinf", "sr_opinf_refined", "equation"
_EXACT = 1e-4  # of the fluctuation; a reduced model this good is preferred for its speed
_UNLIKE = Notice(
    "new_shapes",
    "It did better on its training data, so these states differ from those. Add trajectories like them, or train on "
    "a longer span.",
)


def best_model(models: Mapping[str, Model]) -> str:
    """By what their own validation found. No score of the run plays a part."""
    small = REFINED if REFINED in models and models[REFINED].summary()["refinement"]["kept"] else MAIN
    if EQUATION not in models:
        return small
    own, other = models[small].report, models[EQUATION].report
    if not own["trusted"]:
        return EQUATION
    errors = [
        math.inf if report["fluctuation_error"] is None else report["fluctuation_error"] for report in (own, other)
    ]
    return EQUATION if other["rival"] is None and errors[0] > max(CLOSE * errors[1], _EXACT) else small


def own_warnings(model: Model, scores: Mapping[str, Score]) -> list[Notice]:
    """The model's warnings, with a verdict from these scores if it has none and they are poor."""
    report: Any = model.report
    warnings = warnings_in(report)
    if not scores or report.get("verdict") is not None:
        return warnings
    cause = _UNLIKE if report.get("cause") is None else Notice(report["cause_code"], report["cause"])
    verdict = judge({split: score.means for split, score in scores.items()}, None, lambda _: [cause])["verdict"]
    return (
        warnings
        if verdict is None
        else [*(notice for notice in warnings if notice != cause), Notice("verdict", verdict)]
    )
