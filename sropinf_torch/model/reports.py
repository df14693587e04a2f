"""What a model's `report` holds. Reports are plain JSON values, so that they are saved with the model."""

from collections.abc import Iterable
from itertools import zip_longest
from typing import Any, TypedDict

from ..errors import Notice


class Report(TypedDict, total=False):
    """The keys that all kinds of model share. Errors are fractions, and None where a forecast failed."""

    trusted: bool
    verdict: str | None  # the warning that says why the model is not trusted
    cause: str | None  # the part of the verdict that gives the cause and its remedy
    cause_code: str | None
    validation_error: float | None  # relative to the whole field
    fluctuation_error: float | None  # relative to the field's distance from its time mean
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


def entries_of(report: Report, *keys: str) -> dict[str, Any]:
    """Return the shared findings of a report, and those of `keys` that it has, for a model's `summary`."""
    shared = ("validation_error", "fluctuation_error", "trusted", "verdict", "cause_code")
    return {key: value for key, value in report.items() if key in (*keys, *shared)}
