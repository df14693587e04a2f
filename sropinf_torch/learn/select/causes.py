"""The suspects for a poor fit, likeliest first. Each gives a cause with its remedy, or None if it is cleared."""

import math
from collections.abc import Iterator
from dataclasses import replace

from ...errors import InputError, Notice
from ...limits import MAX_VALUES
from ...rom.template import Template
from ...space.snapshots import picked
from ..reduce.align import Aligned, align
from ..reduce.frames import standing
from ..reduce.samples import Samples
from ..reduce.survey import Survey
from . import diagnostics
from .accuracy import Errors
from .fitted import Fitted
from .selection import Selection, select

MANY_SHAPES = 12  # for 99% of what varies
_SEVERAL_SHAPES = 6  # the same, where aligning does not halve their number
_SETTLED_RANK = 10  # the most that the trial on a record's later part may use


def causes_of_fit(found: Selection, errors: Errors) -> Iterator[Notice | None]:
    fitted, options, poor = found.fitted, found.options, errors.excess > 1
    if poor:
        if options.naive_speed:
            yield Notice("naive_speed", "The naive speed does not follow the field. Leave naive_speed off.")
        if not options.has_offset:
            yield _hidden_by_mean(fitted.aligned.survey)
        yield _transient(found)
    splines = fitted.aligned.rates is None and not fitted.choices.smoothing
    yield from causes_in_data(found.first, fitted.aligned, fitted.samples, errors, splines, options.rank is not None)
    yield underdetermined(fitted)
    if poor and options.penalties is not None:
        yield Notice("penalty", "The penalty that was given may not suit this data. Leave it to auto, or refine.")


def causes_in_data(
    first: Aligned, aligned: Aligned, samples: Samples, errors: Errors, splines: bool, fixed_rank: bool
) -> Iterator[Notice | None]:
    """`first` is the data in its likeliest frame, and `aligned` in the model's. `splines` gave the derivatives."""
    poor, noise = errors.excess > 1, _white_noise(first)
    yield _not_periodic(first)
    if noise > 0.5:
        yield Notice(
            "no_small_model",
            "Neighbouring snapshots and points are hardly related, as with chaos that is sampled coarsely, or sheer "
            "noise. No small model forecasts that; sample more finely, or use the time mean.",
        )
    if poor and noise > min(0.05, 0.15 * errors.centred):
        yield _noisy(noise)
    needed = diagnostics.shapes_needed(first) if poor else 0
    still = _shapes_standing(first) if poor and first.template.shifts else needed
    if min(needed, still) > MANY_SHAPES:
        yield _no_small_model(min(needed, still))
    if noise > 1e-3:
        yield _noisy(noise)
    # Several speeds, or too few modes, lead past the singularity, and a spike in the speed looks like coarse sampling.
    several = first.template.shifts and needed >= max(still / 2, _SEVERAL_SHAPES)
    if not several:
        yield _too_few_modes(samples, errors) if fixed_rank else None
        yield _singular(samples)
    yield _coarse(samples) if splines else None
    yield _no_small_model(needed) if several else lost_phase(aligned)
    yield _new_shapes(aligned)


def _shapes_standing(first: Aligned) -> int:
    sample = first.survey.sample(MAX_VALUES)
    return diagnostics.shapes_needed(align(sample, [standing(sample, Template(first.template.layout))])[0])


def _hidden_by_mean(survey: Survey) -> Notice | None:
    levels = survey.level
    spreads = (survey.variances + (survey.levels - levels).square()).mean(0).sqrt()
    if not bool(((levels.abs() > 5 * spreads) & (spreads > 0)).any()):
        return None
    return Notice(
        "offset",
        "The data's mean is far larger than what varies, and a given penalty applies to the field with its mean. "
        "Leave penalty to auto, or give that mean as offset.",
    )


def _transient(found: Selection) -> Notice | None:
    """Suspected from the shapes, and confirmed by a small fit to what is left."""
    data, start = found.first.data, diagnostics.settling_time(found.fitted.aligned)
    if start is None:
        return None
    rest = picked(data, range(len(data)), data.timetable.valid & (data.timetable.times >= start))
    options = replace(
        found.options, rank=None, penalties=None, validate=True, lessons=False, highest_rank=_SETTLED_RANK
    )
    try:
        later = select(replace(found.first.survey.reader, data=rest), options)
    except InputError:  # what is left may be too little to fit
        return None
    assert later.validation is not None
    if max(later.training.excess, later.validation.excess) > 0.5:
        return None
    return Notice(
        "transient",
        f"The record starts with a transient: from t = {start:.12g} on, a small model errs by "
        f"{later.validation.fluctuation or 0.0:.2%} of the fluctuation. Leave the start out, with the read option "
        f"window (--window {start:.12g},).",
    )


def _not_periodic(first: Aligned) -> Notice | None:
    if not first.template.shifts or (axis := diagnostics.broken_seam(first)) is None:
        return None
    return Notice(
        "not_periodic",
        f"The data does not look periodic along {'xyz'[axis]}: it jumps or kinks where the ends meet. "
        "Check length and whether the last point repeats the first, or set template to none.",
    )


def _white_noise(aligned: Aligned) -> float:
    """Its level, or 0 unless the data is about as rough in time as in space."""
    low, high = sorted(diagnostics.noise_levels(aligned))
    return low if high < 3 * low else 0.0


def _noisy(level: float) -> Notice:
    return Notice(
        "noise",
        f"The data is noisy, at about {100 * level:.2g}% of the field less any offset, and no model forecasts noise. "
        "Filter or average it, add trajectories, or refine with learn_starts.",
    )


def _no_small_model(shapes: int) -> Notice:
    return Notice(
        "no_small_model",
        f"The field does not move as one: 99% of what varies takes {shapes} shapes, as with waves of several speeds, "
        "or chaos. No small model may exist; add trajectories, or keep forecasts short.",
    )


def _too_few_modes(samples: Samples, errors: Errors) -> Notice | None:
    missed = samples.projection_error
    if missed <= 0.5 * errors.centred or (errors.excess <= 1 and missed <= 0.01):
        return None
    return Notice("rank", f"The modes alone miss {100 * missed:.2g}% of the data. Raise the rank, or leave it to auto.")


def _new_shapes(aligned: Aligned) -> Notice | None:
    if not (missed := diagnostics.novelty(aligned)) > 0.01:
        return None
    return Notice(
        "new_shapes",
        f"The field keeps taking new shapes: the modes of the first 70% of the time miss {missed:.1%} of the rest. "
        "Train on a longer span, or on trajectories that reach the later states.",
    )


def _coarse(samples: Samples) -> Notice | None:
    if min(samples.data.counts) < 3 or (doubt := diagnostics.derivative_doubt(samples)) <= 0.01:
        return None
    return Notice(
        "coarse_sampling",
        f"The sampling is too coarse for time derivatives: two estimates of them differ by {doubt:.1%}. "
        "Sample more often, supply dudt, or refine the model on whole trajectories.",
    )


def lost_phase(aligned: Aligned) -> Notice | None:
    if aligned.largest_turn <= math.pi / 2:
        return None
    return Notice(
        "coarse_phase",
        f"The sampling is too coarse to follow the phase: it turns by up to {math.degrees(aligned.largest_turn):.0f} degrees "
        "between snapshots, or that much more than expected across a gap, so the speed may be wrong. Sample more "
        "often, or use a lower harmonic.",
    )


def _singular(samples: Samples) -> Notice | None:
    if not samples.template.shifts:
        return None
    margin, row = diagnostics.slice_margins(samples).nan_to_num().min(0)
    if float(margin) >= 0.05:
        return None
    run, time = samples.data.timetable.valid.nonzero()[row].tolist()
    return Notice(
        "singular",
        f"Trajectory {run} passes near the slice's singularity "
        f"at t = {float(samples.data.timetable.times[run, time]):g}: "
        f"the template's wave falls to {float(margin):.1%} of its usual size, and the speed spikes. "
        "Choose another template, or set delta above 0.",
    )


def underdetermined(fitted: Fitted) -> Notice | None:
    model, ridge = fitted.model, fitted.inferred.ridge
    assert model.penalty is not None
    if min(model.penalty[: 1 + bool(model.shifts)]) > 0 or ridge.rank == ridge.count:
        return None
    return Notice(
        "penalty",
        f"With no penalty the regression is rank-deficient: {len(fitted.samples.a)} samples fix {ridge.rank} of its "
        f"{ridge.count} coefficients, and the smallest solution is taken. Add a penalty or more varied data.",
    )
