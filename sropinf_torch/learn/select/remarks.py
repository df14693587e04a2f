"""Warnings that a model is not what was asked for, or that a figure in its report may mislead."""

import math
from collections.abc import Iterator

from ...errors import Notice
from ..reduce.align import Aligned
from .selection import Selection


def remarks(found: Selection) -> Iterator[Notice]:
    fitted, options = found.fitted, found.candidates.options
    model, ridge = fitted.model, fitted.inferred.ridge
    yield from lost_phase(fitted.aligned)
    if ridge.rank < ridge.count and not min(fitted.penalty[: 1 + bool(model.shifts)]) and fitted.escape is None:
        yield Notice(
            "rank_deficient",
            f"With no penalty the regression is rank-deficient: {len(fitted.samples.a)} samples fix {ridge.rank} of "
            f"its {ridge.count} coefficients, and the smallest solution is taken. Add a penalty or more varied data.",
        )
    is_open = options.finds_template and options.symmetries in (None, "auto")
    if is_open and found.is_trusted and model.grid.periods and not model.shifts:
        tried = found.candidates.first.template.shifts
        reason = "a model without a shift validates better" if tried else "no harmonic keeps a clear phase"
        yield Notice(
            "no_shift",
            f"Aligning does not help here: {reason}, so this is standard OpInf. The field stands, moves at "
            "several speeds, or has so few waves that fixed modes hold them. Set template to none to silence "
            "this, or to a harmonic to insist on a shift.",
        )


def lost_phase(aligned: Aligned) -> Iterator[Notice]:
    """Past a quarter turn between snapshots, the nearest phase may no longer be the true one."""
    if aligned.largest_turn > math.pi / 2:
        yield Notice(
            "coarse_phase",
            f"The sampling is too coarse to follow the phase: it turns by up to "
            f"{math.degrees(aligned.largest_turn):.0f} degrees between snapshots, or that much more than expected "
            "across a gap, so the speed may be wrong. Sample more often, or use a lower harmonic.",
        )
