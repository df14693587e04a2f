"""One verdict on a model: whether its forecasts deserve trust and, if there is evidence for one, the cause."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import Notice
from ..numerals import percent
from .skill import AS_THE_MEAN, Skill

# A forecast with a larger error than either of these looks wrong beside the data.
LARGE_ERROR, LARGE_FLUCTUATION_ERROR = 0.05, 0.1
RUNAWAY = 3.0  # A forecast that reaches this many times the size that the data explains has run away.
_NOISE_GAIN = 3  # Noise enters a forecast three times: through its start, its operators and the truth.
_UNKNOWN = Notice("unknown", "The cause is not known.")


@dataclass(frozen=True)
class Errors:
    """Means over the trajectories that were forecast. A failure makes them infinite."""

    relative: float  # relative to the whole field
    centred: float  # relative to the field less its offset
    fluctuation: float | None  # relative to its distance from the time mean; None for data that never changes

    @property
    def is_large(self) -> bool:
        return self.centred > LARGE_ERROR or (self.fluctuation or 0.0) > LARGE_FLUCTUATION_ERROR


def accounts_for(size: float, error: float) -> bool:
    """Whether a measured error is at least half of the model's. Past 100%, a forecast is simply lost."""
    return 2 * size >= min(error, 1.0) > 0


def noisy(level: float, errors: Errors) -> Iterator[Notice]:
    """Yield noise as the cause, if its level accounts for the error."""
    if accounts_for(_NOISE_GAIN * level, errors.centred):
        yield Notice(
            "noise",
            f"The data is noisy, at about {percent(level)} of the field less any offset, and no model forecasts noise. "
            "Filter or average the data.",
        )


def judge(
    errors: Mapping[str, Errors],
    escape: float | None,
    causes: Callable[[Errors], Iterable[Notice]],
    skill: Skill | None = None,
) -> Any:
    """Return the report's `trusted`, `verdict`, `cause` and `cause_code`.

    Args:
        errors: by what they were measured on. The first that is large is cited.
        escape: the time at which a forecast that goes on past the data runs away, if it does.
        causes: yields the causes of an error for which there is evidence. Only the first is asked for.
        skill: the errors by lead time, which may show that short forecasts are of use though long ones are not.
    """
    where = next((name for name in errors if errors[name].is_large), None)
    if where is not None:
        cause: Notice | None = next(iter(causes(errors[where])), _UNKNOWN)
        finding = f"{_finding(errors[where], where)}{_advice(skill)}"
    elif escape is not None:
        cause = Notice("runs_away", f"Run on past the data, it fails or grows far beyond it, at t = {escape:.4g}.")
        finding = "The model fits the data, but do not trust its forecasts for longer than the data lasts."
    else:
        cause, finding = next(iter(causes(next(iter(errors.values())))), None), None
    code, text = (cause.code, cause.text) if cause else (None, None)
    return {"trusted": not finding, "verdict": finding and f"{finding} {text}", "cause": text, "cause_code": code}


def _advice(skill: Skill | None) -> str:
    close = 0.0 if skill is None else skill.lasts(LARGE_FLUCTUATION_ERROR)
    if skill is None or not skill.horizon or close == skill.leads[-1]:
        return ": do not trust this model's forecasts."
    span = f"{'at least ' * bool(skill.horizon == skill.leads[-1])}a time of {skill.horizon:.3g}"
    accurate = f", and stay within {LARGE_FLUCTUATION_ERROR:.0%} of the fluctuation for {close:.3g}" * bool(close)
    return (
        f". Short forecasts have skill: they clearly beat the time mean for {span}{accurate}. "
        "Use them with their error band, and do not trust longer ones."
    )


def _finding(errors: Errors, where: str) -> str:
    if not math.isfinite(errors.centred):
        return f"The {where} forecast failed"
    if errors.fluctuation is None or errors.fluctuation < min(errors.centred, AS_THE_MEAN):
        return f"The {where} error is large, {errors.centred:.1%} of the field less any offset"
    found = f"The {where} error is large, {errors.fluctuation:.1%} of the fluctuation about the time mean"
    if errors.fluctuation < AS_THE_MEAN:
        return found
    return f"{found}, so the model {'hardly beats' if errors.fluctuation < 1 else 'does not beat'} that mean"
