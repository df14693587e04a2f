"""From snapshots and options to the model that validates best. Its warnings are kept, not issued."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError, Notice, collecting_warnings
from ...modelfile import finite
from ...rom.features import Features, Penalty
from ...rom.template import Template
from ...space.layout import Layout
from ...space.symmetry import PHASE, Names
from ..reduce.align import Aligned, Reduction, align
from ..reduce.frames import frames_of
from ..reduce.offset import checked_offsets, find_offsets
from ..reduce.survey import Survey, measured, survey_of
from ..reduce.symmetries import symmetry_sets
from ..reduce.team import Reader
from ..reduce.templates import candidate_frames
from ..regress.infer import Choices
from ..regress.ridge import check_regression
from ..regress.terms import make_features
from . import diagnostics
from .accuracy import ErrorNorms, Errors
from .fitted import Fitted, with_naive_speed
from .options import FitOptions
from .search import Rung, Search, tolerance_for
from .strategy import searched, spare_profile
from .validation import Split, SyntheticRuns, escape_from, make_splits

_RETRIES = 12  # candidates to refit before settling for the least bad
_SLACK = 3.0  # how much worse than in validation a refitted or a fallback model may be
_WEAK = 0.25  # a harmonic's strength, where a pure wave has 0.7, below which a profile may align better


@dataclass(frozen=True)
class Selection:
    """What `select` found. The model's report has all but the verdict and the warnings."""

    fitted: Fitted
    options: FitOptions
    first: Aligned  # the data in the likeliest frame, which may not be the model's
    training: Errors
    validation: Errors | None  # None if nothing was searched
    messages: list[Notice]
    suitable: Template | None  # the only template that another search of these snapshots need try, if that is known


def select(
    reader: Reader,
    options: FitOptions,
    more: Callable[[Aligned, bool], SyntheticRuns] | None = None,
    earlier: Selection | None = None,
) -> Selection:
    """`more` makes further runs, from the aligned data and whether whole trajectories validate.

    `earlier` is a search of the same snapshots, which may have settled the frame.
    """
    with torch.no_grad(), collecting_warnings(silent=True) as messages:
        survey = survey_of(reader, without_flat=options.has_offset)
        data, sets = survey.data, symmetry_sets(survey.data, options.template, options.symmetries)
        sets = [names for names in sets if options.may_turn or PHASE not in names]
        layout, features = _layout_and_features(survey, options, sets)
        frames = candidate_frames(survey, layout, options.template, sets)[: None if options.searches else 1]
        is_weak = max(frame.strength for frame in frames) < _WEAK
        if earlier is not None and (known := earlier.suitable) is not None:
            kind = known.symmetries, known.setting
            same = [frame for frame in frames if (frame.template.symmetries, frame.template.setting) == kind]
            frames = same or candidate_frames(survey, layout, known.setting, [known.symmetries])  # a spare one
        splits, how = make_splits(data, features, options.validate)
        (whole,), own = make_splits(data, features, validate=False)[0], None
        if more is not None:
            (own,) = align(survey, frames[:1], options.rank)
            pool, (whole, *splits) = more(own, how == "other trajectories").pooled(data, [whole, *splits])
            survey = replace(measured(replace(reader, data=pool)), mean=survey.mean)
            frames = frames_of(survey, [frame.template for frame in frames])
        reduction = Reduction(survey, frames, options.rank)
        aligned = reduction.aligned(frames[0].template)
        first, norms = own or aligned, ErrorNorms.of(aligned)
        smoothings = [options.smoothing] if isinstance(options.smoothing, bool) else diagnostics.smoothings(first)
        validation, suitable, report = None, None, {}
        if options.searches:
            share = norms.share if options.penalties is None else 1.0
            search = Search(features, splits, options.delta, options.penalties, reader.team, reader.progress, share)
            spare = partial(spare_profile, data, layout, sets[0])
            search = searched(search, reduction, smoothings, options, spare, is_weak)
            rung, pair, fitted = _refit(search, reduction, options.rank, whole)
            if options.finds_offset and PHASE in sets[0] and PHASE not in rung.aligned.template.symmetries:
                return select(reader, replace(options, may_turn=False), more, earlier)  # the offset was the phase's
            suitable = search.telling_template()
            validation = norms.errors(fitted.samples, splits, rung.members[pair])
            report = {"validation": how, "validation_error": finite(validation.relative), **_trials(search, rung)}
        else:
            assert options.rank is not None and options.penalties is not None
            choices = Choices(first.template, options.rank, features, options.penalties[0], smoothings[0])
            fitted = Fitted.of(reduction, choices, options.delta, whole)
        rtol = tolerance_for(fitted.error)
        if options.naive_speed:
            fitted, validation = with_naive_speed(fitted), None
        training = norms.errors(fitted.samples, [fitted.split], fitted.errors)
        fitted.model.rtol, fitted.model.time_mean = rtol, survey.mean
        fitted.model.report = _report(fitted, len(data), options, training, validation) | report
    first = first if earlier is None else earlier.first
    return Selection(fitted, options, first, training, validation, messages + fitted.messages, suitable)


def _layout_and_features(survey: Survey, options: FitOptions, sets: list[Names]) -> tuple[Layout, Features]:
    data = survey.data
    degree = 2 + data.store.is_complex if options.degree is None else options.degree
    features = make_features(data, degree, options.constant, options.dependence)
    check_regression(features, sum(data.counts), options.rank if isinstance(options.rank, int) else 1)
    if options.searches and min(data.counts) < 4:
        raise InputError("validation needs 4 snapshots in each trajectory; add more, or give rank and penalty")
    offsets: Tensor | None = None
    if options.finds_offset:
        offsets, constant = find_offsets(survey, options.scales, options.template, sets)
        features = replace(features, constant=features.constant or constant)
    elif options.has_offset:
        offsets = checked_offsets(options.offset, data)
    return survey.layout(options.scales, offsets), features


def _refit(
    search: Search, data: Reduction, rank: int | float | None, whole: Split
) -> tuple[Rung, tuple[float, float], Fitted]:
    """Fit the preferred candidate to all the data. More data can unsettle it, and then the next one is tried."""
    rungs = search.ordered()
    # Neighbouring penalties fail together, so the fallbacks are each rung's best and whole decades.
    pairs = [(rung, pair) for rung in rungs for pair in dict.fromkeys([rung.best, *filter(_on_decades, rung.scores)])]
    first, *fallbacks = [(rung.scores[pair], rung, pair) for rung, pair in pairs]
    fallbacks.sort(key=lambda item: item[0])
    tried: list[tuple[bool, float, tuple[Rung, tuple[float, float], Fitted]]] = []
    for score, rung, pair in [first, *fallbacks][:_RETRIES]:
        if not all(inaccurate for inaccurate, _, _ in tried) and score > _SLACK * rungs[0].error + search.exact:
            break
        penalty = Penalty(*pair, rung.amplitude)
        choices = Choices(rung.aligned.template, rank or rung.rank, search.features, penalty, rung.smoothing)
        fitted = Fitted.of(data, choices, search.delta, whole)
        accurate = fitted.error <= _SLACK * score + search.exact
        if accurate and _lasts(fitted, search):
            return rung, pair, fitted
        tried.append((not accurate, max(score, fitted.error), (rung, pair, fitted)))
    return min(tried, key=lambda item: item[:2])[2]


def _lasts(fitted: Fitted, search: Search) -> bool:
    """A given list of penalties must keep giving the model that it gave, so its test stays the narrower one."""
    return (fitted.escape if search.penalties is None else escape_from(fitted, fitted.samples, -1, 3)) is None


def _on_decades(pair: tuple[float, float]) -> bool:
    return all(value == 0 or abs(math.remainder(math.log10(value), 1)) < 1e-9 for value in pair)


def _report(fitted: Fitted, runs: int, options: FitOptions, training: Errors, validation: Errors | None) -> Any:
    aligned, layout = fitted.aligned, fitted.samples.template.layout
    speeds = dict(zip(aligned.template.symmetries, aligned.speed(runs), strict=True))
    frequency = speeds.pop(PHASE, None)
    return {
        "symmetries": list(aligned.template.symmetries),
        "template": aligned.template.setting,
        "smoothing": fitted.choices.smoothing,
        "taught": None,
        "offset": list(layout.offsets or [0.0] * layout.channel_shape[0]) if options.has_offset else None,
        "constant": fitted.model.features.constant,
        "travelling": any(name != PHASE for name in aligned.moving),
        "speed": list(speeds.values()),
        "frequency": frequency,
        "projection_error": fitted.samples.projection_error,
        "training_error": finite(training.relative),
        "fluctuation_error": finite((validation or training).fluctuation),
        "mode_amplitudes": fitted.inferred.amplitudes.tolist(),
    }


def _trials(search: Search, chosen: Rung) -> dict[str, Any]:
    return {
        "penalty_map": [[*pair, finite(score)] for pair, score in chosen.scores.items()],
        "ranks": [
            {
                "symmetries": list(r.aligned.template.symmetries),
                "template": r.aligned.template.setting,
                "smoothing": r.smoothing,
                "rank": r.rank,
                "error": finite(r.error),
            }
            for r in search.rungs
        ],
    }
