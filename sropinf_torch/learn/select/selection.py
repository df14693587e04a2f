"""From snapshots and options to the model that validates best. Its warnings are kept, not issued."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError, collecting_warnings
from ...limits import MAX_RANK
from ...modelfile import finite
from ...rom.features import Features, Penalty
from ...rom.template import Template
from ...space.layout import Layout
from ...space.snapshots import Snapshots
from ..reduce.align import Aligned, align, templates
from ..reduce.offset import checked_offsets, find_offsets
from ..reduce.rank import modes_for
from ..reduce.samples import project
from ..reduce.survey import checked_data
from ..reduce.team import Team
from ..regress.ridge import check_regression
from ..regress.terms import make_features
from . import diagnostics
from .accuracy import Errors, Yardstick, time_mean
from .fitted import Fitted, infer, with_naive_speed
from .options import FitOptions
from .search import Rung, Search, tolerance_for
from .validation import Extra, Split, escape_from, make_splits

_RETRIES = 12  # candidates to refit before settling for the least bad
_SLACK = 3.0  # how much worse than in validation a refitted or a fallback model may be
_FEW = 4  # more modes than this can stand in for a constant term


@dataclass(frozen=True)
class Selection:
    """What `select` found. The model's report has all but the verdict and the warnings."""

    fitted: Fitted
    options: FitOptions
    first: Aligned  # the data in the likeliest frame, which may not be the model's
    training: Errors
    validation: Errors | None  # None if nothing was searched
    messages: list[str]


def select(
    data: Snapshots,
    options: FitOptions,
    team: Team,
    progress: Callable[[str], None],
    more: Callable[[Aligned, bool], Extra] | None = None,
) -> Selection:
    """`more` makes further runs, from the aligned data and whether whole trajectories validate."""
    with torch.no_grad(), collecting_warnings(silent=True) as messages:
        data = checked_data(data, without_flat=options.has_offset)
        layout, features = _layout_and_features(data, options)
        candidates = templates(data, layout, options.template)
        first, mean = align(data, candidates[0]), time_mean(data)
        splits, how = make_splits(data, features, options.validate)
        (whole,), pool = make_splits(data, features, validate=False)[0], first
        if more is not None:
            pooled, (whole, *splits) = more(first, how == "other trajectories").pooled(data, [whole, *splits])
            pool = align(pooled, candidates[0])
        yardstick = Yardstick.of(pool.data, layout, mean)
        smoothings = [options.smoothing] if isinstance(options.smoothing, bool) else diagnostics.smoothings(first)
        validation, report = None, {}
        if options.searches:
            share = yardstick.share if options.penalties is None else 1.0
            search = Search(features, splits, options.delta, options.penalties, team, progress, share)
            search = _searched(search, pool, candidates[1:], smoothings, options)
            rung, pair, fitted = _refit(search, options.rank, whole)
            validation = yardstick.errors(fitted.samples, splits, rung.members[pair])
            report = {"validation": how, "validation_error": finite(validation.relative), **_trials(search, rung)}
        else:
            assert options.rank is not None and options.penalties is not None
            fitted = infer(pool, options.rank, options.penalties[0], features, smoothings[0], options.delta, whole)
        fitted.model.rtol, fitted.model.time_mean = tolerance_for(fitted.error), mean
        if options.naive_speed:
            fitted, validation = with_naive_speed(fitted), None
        training = yardstick.errors(fitted.samples, [fitted.split], fitted.errors)
        fitted.model.report = _report(fitted, options, training, validation) | report
        if more is not None:
            fitted.model.report["speed"] = align(data, fitted.aligned.template).speed
    return Selection(fitted, options, first, training, validation, messages + fitted.messages)


def _layout_and_features(data: Snapshots, options: FitOptions) -> tuple[Layout, Features]:
    degree = 2 + data.u.is_complex() if options.degree is None else options.degree
    features = make_features(data, degree, options.constant, options.dependence)
    check_regression(features, sum(data.counts), options.rank if isinstance(options.rank, int) else 1)
    if options.searches and min(data.counts) < 4:
        raise InputError("validation needs 4 snapshots in each trajectory; add more, or give rank and penalty")
    offsets: Tensor | None = None
    if options.finds_offset:
        offsets, constant = find_offsets(data, options.scales, options.template)
        features = replace(features, constant=features.constant or constant)
    elif options.has_offset:
        offsets = checked_offsets(options.offset, data)
    return Layout.of(data, options.scales, offsets), features


def _searched(
    search: Search, first: Aligned, others: list[Template], smoothings: list[bool], options: FitOptions
) -> Search:
    """Climb in each frame that could win, and finish."""
    for template in (first.template, *others):
        if not template.shifts and search.shift_suffices():
            continue
        aligned = first if template is first.template else align(first.data, template)
        if aligned is first or not _same_frame(aligned, first):
            rank = _whole_rank(aligned, options.rank)
            for smoothing in smoothings:
                search.climb(aligned, smoothing, rank, options.highest_rank)
    search.finish()
    return _with_constant(search) if options.finds_offset and not search.features.constant else search


def _with_constant(search: Search) -> Search:
    """The offset may be no state of rest after all, as when a wave settles at an amplitude of its own."""
    rungs = search.ordered()
    if rungs[0].rank > _FEW or rungs[0].error <= 10 * search.exact:
        return search
    again = replace(search, features=replace(search.features, constant=True), rungs=[])
    best = {rung.shifts: rung for rung in reversed(rungs) if rung.rank <= _FEW}
    for rung in sorted(best.values(), key=lambda rung: -rung.shifts):
        again.climb(rung.aligned, rung.smoothing, rung.rank, rung.rank)
    again.finish()
    return again if _SLACK * again.ordered()[0].error < rungs[0].error else search


def _same_frame(one: Aligned, other: Aligned) -> bool:
    """Whether two templates' shifts differ by a constant, as they do for a wave that keeps its shape."""
    if one.shift.shape != other.shift.shape:
        return False
    gap = (one.shift - other.shift) / one.template.wavelengths()
    return bool((gap - gap[0]).abs().max() < 1e-3)


def _whole_rank(aligned: Aligned, rank: int | float | None) -> int | None:
    return min(MAX_RANK, modes_for(rank, *project(aligned, MAX_RANK))) if isinstance(rank, float) else rank


def _refit(search: Search, rank: int | float | None, whole: Split) -> tuple[Rung, tuple[float, float], Fitted]:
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
        fitted = infer(rung.aligned, rank or rung.rank, penalty, search.features, rung.smoothing, search.delta, whole)
        accurate = fitted.error <= _SLACK * score + search.exact
        if accurate and _lasts(fitted, search):
            return rung, pair, fitted
        tried.append((not accurate, max(score, fitted.error), (rung, pair, fitted)))
    return min(tried, key=lambda item: item[:2])[2]


def _lasts(fitted: Fitted, search: Search) -> bool:
    """A given list of penalties must keep giving the model that it gave, so its test stays the narrower one."""
    return (fitted.escape if search.penalties is None else escape_from(fitted.model, fitted.samples, -1, 3)) is None


def _on_decades(pair: tuple[float, float]) -> bool:
    return all(value == 0 or abs(math.remainder(math.log10(value), 1)) < 1e-9 for value in pair)


def _report(fitted: Fitted, options: FitOptions, training: Errors, validation: Errors | None) -> dict[str, Any]:
    aligned, layout = fitted.aligned, fitted.samples.basis.layout
    return {
        "template": aligned.template.setting,
        "smoothing": fitted.smoothing,
        "taught": None,
        "offset": list(layout.offsets or [0.0] * layout.channel_shape[0]) if options.has_offset else None,
        "constant": fitted.model.features.constant,
        "travelling": aligned.travels,
        "speed": aligned.speed,
        "projection_error": fitted.samples.projection_error,
        "training_error": finite(training.relative),
        "fluctuation_error": finite((validation or training).fluctuation),
        "mode_amplitudes": fitted.amplitudes.tolist(),
    }


def _trials(search: Search, chosen: Rung) -> dict[str, Any]:
    return {
        "penalty_map": [[*pair, finite(score)] for pair, score in chosen.scores.items()],
        "ranks": [
            {"template": r.aligned.template.setting, "smoothing": r.smoothing, "rank": r.rank, "error": finite(r.error)}
            for r in search.rungs
        ],
    }
