"""The report of a reduced model, and its findings in words."""

from typing import Any

from ..model.reports import Report
from ..numerals import percent
from ..space.clock import Clock


class ReducedReport(Report, total=False):
    """The manual's page on fitting explains these keys."""

    symmetries: list[str]
    template: Any
    smoothing: bool
    offset: list[float] | None
    constant: bool
    taught: dict[str, Any] | None
    travelling: bool
    speed: list[float]
    frequency: float | None
    projection_error: float
    training_error: float | None
    duration: float
    mode_amplitudes: list[float]
    validation: str
    trials: list[dict[str, Any]]
    ranks: list[dict[str, Any]]
    penalty_map: list[list[float | None]]
    refinement: dict[str, Any]


def motion_in_words(report: ReducedReport, clock: Clock | None) -> str:
    """Say how the training data moves in the model's frame."""
    if not report.get("symmetries"):
        return "The model has no shift."
    unit, text = f" per {clock.unit[:-1]}" if clock else "", "The field stays in place."
    if report["travelling"]:
        text = f"The field travels at a mean speed of {', '.join(f'{v:.4g}' for v in report['speed'])}{unit}."
    if report["frequency"] is not None:
        text += f" Its phase turns at a mean frequency of {report['frequency']:.4g} radians{unit or ' per unit time'}."
    return f"{text} Symmetries: {', '.join(report['symmetries'])}."


def trials_in_words(trials: list[dict[str, Any]]) -> str:
    """Lay out the search's trials as a table of plain text."""
    rows = [list(trials[0]), *([percent(v) if key == "error" else str(v) for key, v in t.items()] for t in trials)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
