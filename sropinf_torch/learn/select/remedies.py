"""What the search tries after its first candidate, in order. One comparison judges them all, on one validation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from ...rom.profile import ProfileTemplate
from ...space.symmetry import PHASE, Names, in_order, periodic_names, possible_names
from ..reduce.frames import frames_of
from ..reduce.profiles import independent, typical_template
from ..reduce.samples import pod
from ..reduce.symmetries import aligning_helps, few_snapshots
from . import diagnostics
from .candidates import Candidate
from .levels import GOOD, HOPELESS, POOR, SMALL_RANK, TRAILING
from .search import Search

_DOUBTFUL = 0.01  # Estimated derivatives that are less certain than this may be all that is wrong with a model.


def another_template(search: Search) -> Iterator[Candidate]:
    return (candidate for candidate in search.candidates.frames[1:] if candidate.template.shifts)


def profile(search: Search) -> Iterator[Candidate]:
    """The mean aligned snapshot as the template, which suits a field whose harmonics are all weak."""
    first, options = search.candidates.first, search.options
    layout, names = first.template.layout, search.candidates.symmetries[0]
    has_one = any(isinstance(trial.candidate.template, ProfileTemplate) for trial in search.trials)
    if options.finds_template and options.is_automatic and not has_one and _worth_aligning(search, names):
        template = typical_template(layout, names, few_snapshots(search.candidates.data, layout))
        if first.data.reduction.add(frames_of(search.candidates.survey, [template])[0]):
            yield replace(first, template=template)


def open_axis(search: Search) -> Iterator[Candidate]:
    """A shift along an axis with ends, although the field did not look steady near them."""
    first, planned = search.candidates.first, search.candidates.symmetries[0]
    layout = first.template.layout
    for name in possible_names(layout) if search.options.finds_symmetries else ():
        names = in_order((*planned, name))
        if name not in (*planned, *periodic_names(layout.grid), PHASE) and _worth_aligning(search, names):
            yield replace(search.candidates.under([names])[0], smoothing=first.smoothing)


def no_shift(search: Search) -> Iterator[Candidate]:
    return (candidate for candidate in search.candidates.frames[1:] if not candidate.template.shifts)


def smoothing(search: Search) -> Iterator[Candidate]:
    for setting in search.candidates.smoothings[1:]:
        yield from (replace(candidate, smoothing=setting) for candidate in _contenders(search))


def another_degree(search: Search) -> Iterator[Candidate]:
    best, options = search.ordered[0].candidate, search.options
    if options.degree is None and options.penalties is None and _may_be_small(search, best):
        yield from (best.with_terms(degree, best.features.constant) for degree in (1, 2, 3))


def constant(search: Search) -> Iterator[Candidate]:
    """The offset may be no state of rest after all, as when a wave settles at an amplitude of its own."""
    if search.options.finds_offset:
        # The first choice may trail far behind for want of this one term.
        candidates = dict.fromkeys([next(search.leaders()).candidate, *_contenders(search)])
        for candidate in filter(lambda candidate: _may_be_small(search, candidate), candidates):
            yield candidate.with_terms(candidate.features.degree, True)


def equation_derivatives(search: Search) -> Iterator[Candidate]:
    """Runs bring their derivatives, so these are tried alone only where they may be all that is lacking."""
    if not search.candidates.data.store.has_rates and (frames := _frames_to_augment(search)):
        samples = pod(search.ordered[0].candidate.aligned, search.ordered[0].rank)[0]
        if _has_rival(search) or diagnostics.derivative_doubt(samples) > _DOUBTFUL:
            yield from (search.candidates.augmented(frame, "derivatives") for frame in frames)


def equation_runs(search: Search) -> Iterator[Candidate]:
    if (frames := _frames_to_augment(search)) and not _has_rival(search):
        yield from (search.candidates.augmented(frame, "runs") for frame in frames)


class Remedy(NamedTuple):
    name: str  # in the report's table of trials
    propose: Callable[[Search], Iterator[Candidate]]
    above: float | None  # It is tried if the best error is still above this, or with None in any case.
    is_speculative: bool = False  # It seldom helps, so it has to prove itself with a small model.


_OTHER_TERMS = (
    Remedy("another degree", another_degree, GOOD, is_speculative=True),
    Remedy("a constant term", constant, GOOD, is_speculative=True),
)
REMEDIES = (
    Remedy("another template", another_template, None),
    Remedy("a profile as the template", profile, GOOD),
    Remedy("no shift", no_shift, None),
    Remedy("a shift along an open axis", open_axis, POOR, is_speculative=True),
    Remedy("smoothing", smoothing, None),
    *_OTHER_TERMS,
    Remedy("the equation's derivatives", equation_derivatives, GOOD),
    Remedy("the equation's runs", equation_runs, GOOD),
    *_OTHER_TERMS,  # once more, with the equation's data
)


def run_search(search: Search) -> None:
    """Climb with the first candidate, and then with each remedy that the best error so far calls for."""
    candidates, teach = search.candidates, search.options.teach

    def climb(candidate: Candidate, remedy: str, is_speculative: bool = False) -> None:
        if teach in ("derivatives", "runs") and candidate.data.augmentation is None:
            candidate = candidates.augmented(candidate, str(teach))
        search.climb(candidate, remedy, is_speculative)

    climb(candidates.first, "first choice")
    for remedy in REMEDIES:
        if remedy.above is not None and search.least_error > remedy.above:
            search.refine_leaders()  # Finer penalties may be all that is lacking.
        if remedy.above is None or search.least_error > remedy.above:
            for candidate in remedy.propose(search):
                climb(candidate, remedy.name, remedy.is_speculative)
    search.refine_leaders()


def _contenders(search: Search) -> list[Candidate]:
    """Return the candidates that a remedy could still make the winner. Among hopeless ones, only the best."""
    if search.least_error > HOPELESS:
        return [search.ordered[0].candidate]
    return [trial.candidate for trial in search.leaders() if trial.error <= TRAILING * search.least_error]


def _worth_aligning(search: Search, names: Names) -> bool:
    """Whether a profile can fix each of these shifts, and makes a few snapshots much more alike."""
    layout = search.candidates.first.template.layout
    sample = few_snapshots(search.candidates.data, layout)
    return bool(names) and independent(layout, names, sample) == names and aligning_helps(layout, names, sample)


def _may_be_small(search: Search, candidate: Candidate) -> bool:
    """Whether a few modes hold the data well enough for other terms to matter."""
    rank = search.options.rank if isinstance(search.options.rank, int) else SMALL_RANK
    return rank <= SMALL_RANK and diagnostics.validation_floor(candidate.aligned, candidate.data.splits, rank) < POOR


def _has_rival(search: Search) -> bool:
    """An equation whose terms are in doubt holds only along the data itself."""
    return bool(getattr(search.candidates.equation, "report", {}).get("rival"))


def _frames_to_augment(search: Search) -> list[Candidate]:
    """Return the frames in which more data could help: none if the model lacks modes or the data is noisy instead."""
    candidates, options, best = search.candidates, search.options, search.ordered[0]
    if not (options.may_augment and options.validation):
        return []
    if diagnostics.missed_by_small_basis(candidates.first.aligned) > 2 * POOR or candidates.equation is None:
        return []
    floor = 0.0 if options.rank == "auto" else pod(best.candidate.aligned, best.rank)[0].projection_error
    if best.error * best.unit <= 2 * max(floor, getattr(candidates.equation, "report", {}).get("noise", 0.0)):
        return []
    plain = {id(t.candidate.template): t for t in reversed([*search.leaders()]) if not t.candidate.data.augmentation}
    frames = [trial for trial in search.leaders() if trial in plain.values()]
    least = min(trial.error for trial in frames)
    if least < HOPELESS:  # The frames can be told apart, and the likeliest that comes near the best will do.
        frames = [trial for trial in frames if trial.error <= 2 * least][:1]
    else:  # Nothing tells them apart, so the likeliest is tried, and the one without a shift.
        frames = [trial for trial in frames if trial is frames[0] or not trial.candidate.template.shifts]
    return [trial.candidate for trial in frames]
