"""The cause of a poor fit, where there is evidence for one.

Evidence is of two kinds: a measured error that is large enough to account for the model's, or a remedy that was tried
and gave a model that deserves trust. The search has tried the remedies that the options left open. Here we try those
that they ruled out, and those that would change the user's data.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...errors import InputError, Notice
from ...model.verdict import Errors, accounts_for, noisy
from ...numerals import percent
from ...space.grid import Grid
from ...space.snapshots import Snapshots, picked
from ..reduce.align import Aligned
from ..reduce.offset import find_offsets
from ..reduce.samples import Samples
from . import diagnostics
from .levels import SMALL_RANK
from .search import USUAL_RANK
from .selection import Selection, select

_OPEN: dict[str, Any] = {"rank": "auto", "penalty": "auto", "template": "auto", "symmetries": None, "validation": True}
_SINGULAR = 0.05  # A template whose wave falls to this share of its usual size makes the speed spike.


def tried_causes(found: Selection, errors: Errors, naive_speed: bool) -> Iterator[Notice]:
    """Yield the causes whose remedies help. Each takes another fit, so most are tried only on a suspicion."""
    options, fitted, data = found.candidates.options, found.fitted, found.candidates.data
    survey, samples = found.candidates.survey, fitted.samples
    frame = {"template": samples.template.setting, "symmetries": list(samples.template.symmetries)}
    same_frame: dict[str, Any] = frame if options.finds_template else {}

    def helps(snapshots: Snapshots = data, highest_rank: int = SMALL_RANK, **changes: Any) -> str | None:
        """Return how well the model does with these changes, if it then deserves trust."""
        changed = options.model_copy(update={"teach": False} | changes)
        try:
            other = select(replace(survey.reader, data=snapshots), changed, highest_rank=highest_rank)
        except InputError:  # There may be too little data to validate with.
            return None
        error = other.fitted.model.report["fluctuation_error"] or 0.0
        return f"the model errs by {percent(error)} of the fluctuation" if other.is_trusted else None

    if naive_speed and (result := helps()):
        yield Notice("naive_speed", f"The naive speed does not follow the field. Without naive_speed, {result}.")
    if not options.has_offset and survey.mean_dominates:
        offset = find_offsets(survey, options.scales, options.template, found.candidates.symmetries)[0].tolist()
        if result := helps(offset=offset):
            yield Notice(
                "offset",
                "A given penalty applies to the field with its large mean. With the offset "
                f"{', '.join(f'{value:.12g}' for value in offset)}, {result}. Give that, or leave penalty to auto.",
            )
    margin, run, time = diagnostics.nearest_singularity(samples)
    is_given = not (options.finds_template and options.searches)
    if is_given and margin < _SINGULAR and (result := helps(**_OPEN)):
        yield Notice(
            "singular",
            f"Trajectory {run} passes near the slice's singularity at t = {time:g}, where the template's wave falls to "
            f"{margin:.1%} of its usual size. With template, rank and penalty left to auto, {result}.",
        )
    if (axis := diagnostics.broken_seam(fitted.aligned)) is not None and (
        result := helps(_with_ends(data, axis), **_OPEN)
    ):
        yield Notice(
            "not_periodic",
            f"The data does not look periodic along {'xyz'[axis]}: it jumps or kinks where the ends meet. With null as "
            f"that axis's length, and rank and penalty left to auto, {result}.",
        )
    if (start := diagnostics.settling_time(found.candidates.first.aligned)) is not None:
        later = picked(data, range(len(data)), data.timetable.valid & (data.timetable.times >= start))
        if result := helps(later, **_OPEN):
            yield Notice(
                "transient",
                f"The record starts with a transient: from t = {start:.12g} on, {result}. Leave the start out, with "
                f"the read option window (--window {start:.12g},).",
            )
    if options.penalties is not None and (result := helps(penalty="auto", rank=samples.rank, **same_frame)):
        yield Notice("penalty", f"The given penalty does not suit this data. With penalty left to auto, {result}.")
    lacks_modes = options.rank != "auto" and accounts_for(samples.projection_error, errors.centred)
    if lacks_modes and (result := helps(highest_rank=USUAL_RANK, rank="auto", **same_frame)):
        yield Notice(
            "rank", f"The modes alone miss {percent(samples.projection_error)}. With rank left to auto, {result}."
        )


def measured_causes(found: Selection, errors: Errors) -> Iterator[Notice]:
    """Yield the causes whose measured sizes account for the error."""
    fitted, first = found.fitted, found.candidates.first
    yield from causes_in_samples(fitted.samples, errors, fitted.model.report["noise"], first.aligned)
    has_splines = fitted.aligned.rates is None and not fitted.candidate.smoothing
    missed = diagnostics.derivative_doubt(fitted.samples) * diagnostics.step_size(fitted.samples) if has_splines else 0
    if accounts_for(missed, errors.centred):
        yield Notice(
            "coarse_sampling",
            "The sampling is too coarse for time derivatives: over one interval, two estimates of them part by "
            f"{percent(missed)} of the field. Sample more often, or supply dudt.",
        )
    missed = diagnostics.validation_floor(fitted.aligned, fitted.candidate.data.splits, USUAL_RANK)
    if "validation" in found.errors and accounts_for(missed, errors.centred):
        yield Notice(
            "new_shapes",
            f"The field keeps taking new shapes: even {USUAL_RANK} modes of the fitted snapshots miss "
            f"{percent(missed)} of those that validate. Train on a longer span, or on trajectories that reach them.",
        )


def causes_in_samples(samples: Samples, errors: Errors, noise: float, *other_frames: Aligned) -> Iterator[Notice]:
    """Yield those measured causes that hold however the operators were learned."""
    missed = min(diagnostics.missed_by_small_basis(aligned) for aligned in (samples.aligned, *other_frames))
    if not accounts_for(noise, 1.0):  # Roughness as large as the field may as well be fine, fast structure.
        yield from noisy(noise, errors)
    if accounts_for(missed, errors.fluctuation or errors.centred):
        yield Notice(
            "no_small_model",
            f"No small model exists for this record: its best {SMALL_RANK} shapes miss {percent(missed)} of what "
            "varies, as happens with chaos, with noise and with waves of several speeds.",
        )


def _with_ends(data: Snapshots, axis: int) -> Snapshots:
    bounded, grid = copy.copy(data), data.grid
    lengths = [None if index == axis else length for index, length in enumerate(grid.length)]
    bounded.grid = Grid(grid.shape, lengths, x=grid.x, device=grid.device)
    return bounded
