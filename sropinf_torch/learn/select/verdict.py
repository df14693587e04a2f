"""One verdict on a model: whether its forecasts deserve trust and, if not, the likeliest cause."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from ...errors import Notice
from .accuracy import Errors

_AS_THE_MEAN = 0.8  # a fluctuation error from which a model hardly beats the time mean


_NO_SKILL = Notice(
    "time_mean",
    "No small model was found for what varies: the data may be chaotic, or driven from outside. Give what drives it "
    "as parameters, add trajectories, or use the time mean itself.",
)
_UNKNOWN = Notice(
    "unknown", "No single cause stands out. Add trajectories, try another degree or a constant term, or refine."
)


def judge(errors: dict[str, Errors], escape: float | None, causes: Callable[[Errors], Iterable[Notice | None]]) -> Any:
    """The report's `trusted`, `verdict`, `cause` and `cause_code`.

    Args:
        errors: by what they were measured on. The first that is poor is cited, and otherwise the worst.
        escape: when a forecast that goes on past the data runs away, if it does.
        causes: gives the suspects for an error, likeliest first. It is read no further than the first.
    """
    poor = [item for item in errors.items() if item[1].excess > 1]
    where, worst = poor[0] if poor else max(errors.items(), key=lambda item: item[1].excess)
    runaway = None if escape is None else _runaway(escape)
    cause: Notice | None
    if worst.excess > 1:
        as_the_mean = _AS_THE_MEAN <= (worst.fluctuation or 0.0) < math.inf
        cause = next(filter(None, causes(worst)), None) or (_NO_SKILL if as_the_mean else runaway or _UNKNOWN)
        verdict = f"{_finding(worst, where)}: do not trust this model's forecasts. {cause.text}"
    elif runaway is not None:
        cause = runaway
        verdict = (
            f"The model fits the data, but do not trust its forecasts for longer than the data lasts. {cause.text}"
        )
    else:
        cause, verdict = next(filter(None, causes(worst)), None), None
    code, text = (cause.code, cause.text) if cause else (None, None)
    return {"trusted": verdict is None, "verdict": verdict, "cause": text, "cause_code": code}


def _finding(errors: Errors, where: str) -> str:
    if not math.isfinite(errors.centred):
        return f"The {where} forecast failed"
    if errors.fluctuation is None or errors.fluctuation < min(errors.centred, _AS_THE_MEAN):
        return f"The {where} error is large, {errors.centred:.1%} of the field less any offset"
    found = f"The {where} error is large, {errors.fluctuation:.1%} of the fluctuation about the time mean"
    if errors.fluctuation < _AS_THE_MEAN:
        return found
    return f"{found}, so the model {'hardly beats' if errors.fluctuation < 1 else 'does not beat'} that mean"


def _runaway(time: float) -> Notice:
    return Notice(
        "runs_away",
        f"Run on past the data, the forecast fails or grows far beyond it, at t = {time:.4g}. Keep forecasts short, "
        "raise the penalty, or train on a longer span.",
    )
