"""From snapshots and options to the model that validates best. Its warnings are kept, not issued."""

import math
from dataclasses import dataclass

import torch

from ...errors import Notice, collecting_warnings
from ...limits import MAX_RANK
from ...model.validation import Twin
from ...model.verdict import Errors
from ...modelfile import finite
from ...pde.base import PDE
from ...rom.features import Penalty
from ...rom.report import ReducedReport
from ...space.symmetry import PHASE
from ..fit_options import FitOptions
from ..reduce.team import Reader
from .accuracy import ErrorNorms
from .candidates import Candidates
from .fitted import Fitted
from .levels import EXACT
from .remedies import run_search
from .search import Search
from .tuner import COSTLY, Pair, Trial
from .validation import Fold, escape_time, tolerance_for

_REFITS, _COSTLY_REFITS = 12, 4  # candidates that are fitted to all the data before the least bad one is accepted
_SLACK = 3.0  # A refitted model, or one that stands in for it, may be this many times worse than in validation.


@dataclass(frozen=True)
class Selection:
    """What `select` found. The model's report has all but the verdict and the warnings."""

    fitted: Fitted
    candidates: Candidates
    errors: dict[str, Errors]  # on "validation" if there was any, and on "training"
    notices: list[Notice]
    folds: list[Fold]  # those that validated it, if any

    def twins(self) -> list[Twin]:
        model, pairs = self.fitted.model, zip(self.folds, self.candidates.splits, strict=False)
        return [fold.twin(model.rank, self.fitted.penalty, model.rtol, split) for fold, split in pairs]

    @property
    def is_trusted(self) -> bool:
        return not any(errors.is_large for errors in self.errors.values()) and self.fitted.escape is None


def select(
    reader: Reader, options: FitOptions, pde: PDE | None = None, naive_speed: bool = False, highest_rank: int = MAX_RANK
) -> Selection:
    """Fit the model that the options pin, or else the one that the search prefers. `pde` may add to the data."""
    with torch.no_grad(), collecting_warnings(silent=True) as notices:
        candidates, errors = Candidates(reader, options, pde), {}
        report: ReducedReport = {"taught": None}
        if options.searches:
            run_search(search := Search(candidates, highest_rank))
            trial, pair, fitted = _refit(search)
            validation = _validation_errors(trial, pair)
            errors = {"validation": validation} if options.validation and not naive_speed else {}
            report |= {"validation": candidates.validation, "validation_error": finite(validation.relative)}
            report |= search.tables(trial)
        else:
            assert options.penalties is not None
            first = candidates.first
            first = candidates.augmented(first, options.teach) if options.teach in ("derivatives", "runs") else first
            fitted = Fitted(first, options.rank, Penalty(*options.penalties[0]), options.delta)
        rtol, data = tolerance_for(fitted.error), fitted.candidate.data
        fitted = fitted.with_naive_speed() if naive_speed else fitted
        errors["training"] = ErrorNorms.of(fitted.aligned).errors(fitted.samples, [data.whole], fitted.errors)
        if data.augmentation is not None:
            name = str(candidates.equation) if hasattr(candidates.equation, "terms") else type(pde).__name__
            runs = len(fitted.samples.data) - len(candidates.data)
            report["taught"] = taught = {"lesson": data.augmentation, "runs": runs, "equation": name}
            if options.may_augment:
                plain = next(trial for trial in search.ordered if trial.candidate.data.augmentation is None)
                taught["untaught_error"] = finite(_validation_errors(plain, plain.best).relative)
        model = fitted.model
        model.rtol, model.time_mean = rtol, candidates.survey.mean
        model.report = _report(fitted, candidates, errors) | report
    return Selection(
        fitted, candidates, errors, notices + fitted.notices, trial.folds if "validation" in errors else []
    )


def _validation_errors(trial: Trial, pair: Pair) -> Errors:
    candidate = trial.candidate
    return ErrorNorms.of(candidate.aligned).errors(trial.folds[0].samples, candidate.data.splits, trial.members[pair])


def _refit(search: Search) -> tuple[Trial, Pair, Fitted]:
    """Fit the preferred candidate to all the data. More data can unsettle it, and then the next one is tried."""
    options, trials = search.options, search.ordered
    # Neighbouring penalties fail together, so the fallbacks are each trial's best and whole decades.
    first, *fallbacks = [(t, pair) for t in trials for pair in dict.fromkeys([t.best, *filter(_on_decades, t.scores)])]
    fallbacks.sort(key=lambda item: item[0].scores[item[1]] / item[0].unit)
    is_costly = options.penalties is None and first[0].budget is COSTLY
    tried: list[tuple[bool, float, tuple[Trial, Pair, Fitted]]] = []
    for trial, pair in [first, *fallbacks][: _COSTLY_REFITS if is_costly else _REFITS]:
        error = trial.scores[pair] / trial.unit
        if not all(inaccurate for inaccurate, _, _ in tried) and error > _SLACK * trials[0].error + EXACT:
            break
        rank = trial.rank if options.rank == "auto" else options.rank
        fitted = Fitted(trial.candidate, rank, Penalty(*pair, trial.amplitude), options.delta)
        accurate = fitted.error / trial.unit <= _SLACK * error + EXACT
        if accurate and _lasts(fitted, options):
            return trial, pair, fitted
        tried.append((not accurate, max(error, fitted.error / trial.unit), (trial, pair, fitted)))
    return min(tried, key=lambda item: item[:2])[2]


def _lasts(fitted: Fitted, options: FitOptions) -> bool:
    """A given list of penalties must keep giving the model that it gave, so its test stays the narrow one."""
    operators = fitted.features, fitted.weights, fitted.delta
    return (escape_time(fitted.samples, *operators, narrow=True) if options.penalties else fitted.escape) is None


def _on_decades(pair: Pair) -> bool:
    return all(value == 0 or math.isclose(math.log10(value), round(math.log10(value))) for value in pair)


def _report(fitted: Fitted, candidates: Candidates, errors: dict[str, Errors]) -> ReducedReport:
    aligned, layout = fitted.aligned, fitted.samples.template.layout
    speeds = dict(zip(aligned.template.symmetries, aligned.speed(len(candidates.data)), strict=True))
    frequency, times = speeds.pop(PHASE, None), candidates.data.timetable.times
    return {
        "symmetries": list(aligned.template.symmetries),
        "template": aligned.template.setting,
        "smoothing": fitted.candidate.smoothing,
        "offset": list(layout.offsets or [0.0] * layout.channel_shape[0]) if candidates.options.has_offset else None,
        "constant": fitted.features.constant,
        "travelling": any(name != PHASE for name in aligned.moving),
        "speed": list(speeds.values()),
        "frequency": frequency,
        "projection_error": fitted.samples.projection_error,
        "training_error": finite(errors["training"].relative),
        "duration": float((times[:, -1] - times[:, 0]).max()),
        "fluctuation_error": finite(next(iter(errors.values())).fluctuation),
        "mode_amplitudes": fitted.inferred.amplitudes.tolist(),
    }
