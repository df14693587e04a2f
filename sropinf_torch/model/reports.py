"""What a model's `report` holds. Reports are plain JSON values, so that they are saved with the model."""

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import Any

from ..errors import Notice


def warning_entries(notices: Iterable[Notice]) -> Any:
    """Return the keys `warnings` and `warning_codes` of a report, without repeats."""
    unique = dict.fromkeys(notices)
    return {"warnings": [notice.text for notice in unique], "warning_codes": [notice.code for notice in unique]}


def warnings_in(report: Mapping[str, Any]) -> list[Notice]:
    """Return a report's warnings. Those in a file from before there were codes get the code "other"."""
    texts = report.get("warnings", [])
    pairs = zip_longest(report.get("warning_codes", [])[: len(texts)], texts, fillvalue="other")
    return [Notice("verdict" if text == report.get("verdict") else code, text) for code, text in pairs]
