"""What a model's `report` holds. Reports are plain JSON values, so that they are saved with the model."""

from collections.abc import Iterable
from itertools import zip_longest
from typing import Any, TypedDict

from ..errors import Notice
from .skill import Skill


class Report(TypedDict, total=False):
    """The keys that all kinds of model share. Errors are fractions, and None where a forecast failed."""

    trusted: bool
    verdict: str | None  # the warning that says why the model is not trusted
    cause: str | None  # the part of the verdict that gives the cause and its remedy
    cause_code: str | None
    validation_error: float | None  # relative to the whole field
    fluctuation_error: float | None  # relative to the field's distance from its time mean
    continued_error: float | None  # the same, for the forecasts that all kinds of model are compared on
    skill_horizon: float  # the lead time up to which those forecasts clearly beat the time mean
    skill: dict[str, Any]  # their errors by lead time, as `Skill` holds them
    short_skill: dict[str, Any]  # for a model with memory, those of forecasts from one snapshot
    noise: float  # the RMS of the data's white noise, relative to the field less any offset
    rival: str | None  # another model that explains the data as well, which puts other starts in doubt
    warnings: list[str]
    warning_codes: list[str]


def warning_entries(notices: Iterable[Notice]) -> Any:
    """Return the keys `warnings` and `warning_codes` of a report, without repeats."""
    codes = {notice.text: notice.code for notice in notices}
    return {"warnings": list(codes), "warning_codes": list(codes.values())}


def warnings_in(report: Report) -> list[Notice]:
    """Return a report's warnings. Those in a file from before there were codes get the code "other"."""
    texts = report.get("warnings", [])
    pairs = zip_longest(report.get("warning_codes", [])[: len(texts)], texts, fillvalue="other")
    return [Notice("verdict" if text == report.get("verdict") else code, text) for code, text in pairs]


def skill_in(report: Report, is_short: bool = False) -> Skill | None:
    """Return what validation found for forecasts from a record, or from fewer snapshots than the model's memory."""
    entry = report.get("short_skill" if is_short else "skill")
    return Skill.from_json(entry) if isinstance(entry, dict) else None


def without_skill(report: Report) -> Any:
    return {key: value for key, value in report.items() if "skill" not in key and key != "continued_error"}


def entries_of(report: Report, *keys: str) -> dict[str, Any]:
    """Return the shared findings of a report, and those of `keys` that it has, for a model's `summary`."""
    shared: tuple[str, ...] = ("validation_error", "fluctuation_error", "continued_error", "skill_horizon")
    shared += ("trusted", "verdict", "cause_code")
    return {key: value for key, value in report.items() if key in (*keys, *shared)}
