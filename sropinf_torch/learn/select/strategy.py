"""The order of a search: the frames in turn, and then what may help where they fall short."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from ...limits import MAX_RANK
from ...rom.profile import ProfileTemplate
from ...rom.template import Template
from ...space.layout import Layout
from ...space.snapshots import Snapshots
from ...space.symmetry import Names
from ..reduce.align import Aligned, Reduction
from ..reduce.frames import frames_of
from ..reduce.profiles import independent, typical_template
from ..reduce.rank import modes_for
from ..reduce.samples import pod
from ..reduce.symmetries import aligning_helps, few_snapshots
from .options import FitOptions
from .search import Search

_GAIN = 3.0  # how much better a constant term must make a good model
_FEW = 4  # more modes than this can stand in for a constant term
_OTHER_RANKS = {1: 20, 2: 10, 3: 8}  # by degree: the highest that a search tries once its own degree has failed


def searched(
    search: Search,
    reduction: Reduction,
    smoothings: list[bool],
    options: FitOptions,
    spare: Callable[[], Template | None],
    is_weak: bool,
) -> Search:
    """Climb in each frame that could win, and finish. A `spare` template is made only if the harmonics fall short."""

    def climb(template: Template) -> None:
        aligned = reduction.aligned(template)
        rank = _whole_rank(aligned, options.rank)
        for smoothing in smoothings:
            search.climb(aligned, smoothing, rank, options.highest_rank)

    moving = [template for template in reduction.templates if template.shifts]
    for template in moving:
        climb(template)
    error = min((rung.error for rung in search.rungs), default=math.inf)
    is_free = options.finds_template and (options.rank is None or options.penalties is None)
    has_profile = any(isinstance(template, ProfileTemplate) for template in moving)
    if is_free and not has_profile and error > (10 * search.exact if is_weak else search.large):
        profile = spare()
        if profile is not None and reduction.add(frames_of(reduction.survey, [profile])[0]):
            climb(profile)
    for template in reduction.templates:
        if not template.shifts and not search.shift_suffices():
            climb(template)
    search.finish()
    search = _with_constant(search) if options.finds_offset and not search.features.constant else search
    return search if options.penalties is not None else _with_other_terms(search, options)


def spare_profile(data: Snapshots, layout: Layout, names: Names) -> Template | None:
    sample = few_snapshots(data, layout)
    if not names or independent(layout, names, sample) != names or not aligning_helps(layout, names, sample):
        return None
    return typical_template(layout, names, sample)


def _with_other_terms(search: Search, options: FitOptions) -> Search:
    """If no candidate is good, though a few modes hold the data, try the other degrees and a constant term."""
    best, own = search.ordered()[0], search.features
    degrees = (1, 2, 3) if options.degree is None else (own.degree,)
    found, bar, good = search, best.error / 2, search.large / 5
    room = min(bar, search.large) if best.error > search.large else best.error / 10  # for projection alone
    for features in (replace(own, degree=degree, constant=own.constant or options.finds_offset) for degree in degrees):
        top, rank = min(_OTHER_RANKS[features.degree], options.highest_rank), _whole_rank(best.aligned, options.rank)
        is_new = (features.degree, features.constant) != (own.degree, own.constant)
        if not is_new or (rank or 0) > top or found.ordered()[0].error <= good:
            continue
        if float(torch.cat([fold.floors(rank or top) for fold in best.folds]).mean()) < room:
            again = replace(search, features=features, rungs=[])
            again.climb(best.aligned, best.smoothing, rank, top)
            if again.ordered()[0].error < bar:
                again.finish()
                found, bar = again, again.ordered()[0].error / 2
    return found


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
    return again if _GAIN * again.ordered()[0].error < rungs[0].error else search


def _whole_rank(aligned: Aligned, rank: int | float | None) -> int | None:
    return min(MAX_RANK, modes_for(rank, *pod(aligned, MAX_RANK))) if isinstance(rank, float) else rank
