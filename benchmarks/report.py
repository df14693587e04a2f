"""Markdown, and numbers as the tables show them."""

import math
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from .timing import Seconds


def heading(text: str, level: int = 2) -> None:
    print(f"{'#' * level} {text}\n", flush=True)


def say(text: str) -> None:
    print(textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False), end="\n\n", flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A short row is filled with empty cells."""
    lines = [
        "| " + " | ".join([*row, *[""] * (len(header) - len(row))]) + " |"
        for row in (header, ["---"] * len(header), *rows)
    ]
    print("\n".join(lines), end="\n\n", flush=True)


def missing(error: ModuleNotFoundError) -> str:
    return f"not run: `{error.name}` is missing; install the `bench` extra"


def number(value: float) -> str:
    """Three digits, with no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 1000 else np.format_float_positional(rounded, trim="-")


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "failed"
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms")
    text = f"{number(scale * seconds)} {unit}"
    if isinstance(seconds, Seconds) and len(seconds.runs) > 1:
        text += f" ({number(scale * min(seconds.runs))} to {number(scale * max(seconds.runs))})"
    return text


def memory(size: float) -> str:
    return f"{number(size / 1e6)} MB"


def times(ratio: float) -> str:
    return f"{number(ratio)}x" if math.isfinite(ratio) else "none"


def percent(error: float) -> str:
    if not math.isfinite(error):
        return "failed"
    return f"{number(100 * error)}%" if error >= 1e-8 else "under 0.000001%"


def scientific(value: float) -> str:
    return f"{value:.1e}" if math.isfinite(value) else "failed"


def failures(errors: np.ndarray) -> str:
    return f"{np.count_nonzero(~np.isfinite(errors))} of {len(errors)}"


def finished(errors: np.ndarray) -> np.ndarray:
    """The errors of the members that did not fail, or one NaN if all did."""
    sound = errors[np.isfinite(errors)]
    return sound if len(sound) else np.array([math.nan])
