"""The search's trials, its one rule for climbing in rank, and its one comparison.

A climb skips a rank if projection alone errs more than the best model so far. It ends after a few ranks without a gain,
unless the basis still limits the error or no model is any good yet.

In the comparison, errors close to the best tie, but none that is worse than standard operator inference. Of those, one
with the default terms and the user's own data wins, then the smallest, and then the one tried first.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from ...limits import MAX_RANK, MAX_REGRESSION_VALUES
from ...modelfile import finite
from ...rom.report import ReducedReport
from ..reduce.rank import modes_for
from ..reduce.samples import pod
from .accuracy import ErrorNorms
from .candidates import Candidate, Candidates
from .levels import CLOSE, EXACT, GOOD, HOPELESS, POOR, SMALL_RANK, TRAILING
from .tuner import COSTLY, FINALISTS, Trial, Tuner
from .validation import Fold

LADDER = (*range(1, 8), *range(8, 20, 2), *range(20, 40, 4), *range(40, 65, 8))  # Each step adds 10 to 25%.
USUAL_RANK, _USUAL_COEFFICIENTS = 40, 1400  # Past either, a rank takes seconds, and is tried only with plenty of data.
_PLENTY = 3  # snapshots per coefficient
_MOST_COEFFICIENTS = 2200  # those of 64 quadratic modes; only a given rank may have more
_PATIENCE = 3  # The error does not fall steadily with the rank, so this many idle ranks end a climb, or one costly one.
_NOTICEABLE = 0.05  # While projection alone makes this share of the error, a better basis may show in forecasts.
_LOST = 1.0  # Forecasts that are no better than the time mean are not worth finer penalties.
_CLEAR = 1.05  # Among models of one size the one tried first is the likeliest, and wins unless beaten by this factor.


def idleness(idle: int, trial: Trial, before: float, floor: float, previous_floor: float) -> int:
    """The stopping rule: return the count of idle ranks after this trial. A climb ends when it reaches `_PATIENCE`.

    A rank is idle if it did not beat the error `before`, unless there is hope for the next one: the error of
    projection alone, its `floor`, still matters and is falling, or no model is any good yet and more modes exist.
    """
    if trial.error < EXACT:
        return _PATIENCE
    if trial.error * CLOSE < before:
        return 0
    if _NOTICEABLE * before < floor < previous_floor / _CLEAR or (
        before > POOR and floor > EXACT and trial.rank < USUAL_RANK
    ):
        return idle
    return idle + (_PATIENCE if trial.budget is COSTLY else 1)


def is_futile(own: list[Trial], last_floor: float) -> bool:
    """Whether a climb that has found nothing of use cannot do so at a higher rank either.

    That is so if even the highest rank's projection loses the field, or if the errors have stopped falling and the
    coefficients already outnumber the snapshots.
    """
    *earlier, last = own
    least, candidate = min((trial.error for trial in earlier), default=math.inf), last.candidate
    is_starved = candidate.features.count(last.rank) > min(int(split.fit.sum()) for split in candidate.data.splits)
    is_stuck = last.rank >= SMALL_RANK and (last_floor > HOPELESS or (is_starved and last.error >= least))
    return is_stuck and min(least, last.error) > HOPELESS


def by_preference(trials: list[Trial], handicap: float = 0.0) -> list[Trial]:
    """The comparison: first the trials that tie with the best, simplest first, and then the others by their errors.

    `handicap` is added to the error of a model without a shift. Nothing ties that is worse than standard OpInf.
    """
    errors = {trial: trial.error + handicap * (not trial.candidate.template.shifts) for trial in trials}
    standard = [errors[t] for t in trials if not (t.candidate.template.shifts or t.candidate.departures)]
    limit = min(CLOSE * min(errors.values()) + EXACT, max(min(standard, default=math.inf), EXACT))
    tied = [trial for trial in trials if errors[trial] <= limit]

    def size(trial: Trial) -> tuple[int, ...]:
        shifts = trial.candidate.template.shifts
        return trial.candidate.departures + bool(handicap and not shifts), trial.rank, shifts

    def preference(trial: Trial) -> tuple[int, ...]:
        least = min(errors[other] for other in tied if size(other) == size(trial))
        return *size(trial), errors[trial] > _CLEAR * least + EXACT

    return sorted(tied, key=preference) + sorted((t for t in trials if t not in tied), key=errors.__getitem__)


class Search:
    """Keeps the trials in the order in which they were made."""

    def __init__(self, candidates: Candidates, highest_rank: int = MAX_RANK) -> None:
        self.candidates, self.options, self._highest_rank = candidates, candidates.options, highest_rank
        rows, reader = self.options.penalties, candidates.survey.reader
        self.tuner = Tuner([(row[0], row[1]) for row in rows] if rows else None, reader.team, reader.progress)
        self.trials: list[Trial] = []
        self._climbs: dict[tuple[Any, ...], list[Trial]] = {}

    @property
    def ordered(self) -> list[Trial]:
        return by_preference(self.trials, self._handicap)

    @property
    def least_error(self) -> float:
        return min((trial.error for trial in self.trials), default=math.inf)

    @property
    def _handicap(self) -> float:
        """A model of a travelling field that has no shift cannot forecast a start that lies elsewhere."""
        travels = any(trial.error <= POOR and trial.candidate.aligned.travels for trial in self.trials)
        return GOOD if travels and self.options.penalties is None else 0.0

    def climb(self, candidate: Candidate, remedy: str, is_speculative: bool = False) -> None:
        """Try a candidate at the given rank, or else up the ladder. Ranks that cannot win are passed over.

        A speculative climb goes past the small ranks only for as long as it leads.
        """
        features, options = candidate.features, self.options
        key = candidate.data, id(candidate.template), features.degree, features.constant, candidate.smoothing
        handicap = self._handicap * (not candidate.template.shifts)
        if key in self._climbs or handicap > CLOSE * self.least_error + EXACT:
            return
        own = self._climbs[key] = []
        aligned, ranks = candidate.aligned, self._ranks(candidate)
        splits = candidate.data.splits
        folds = [Fold(aligned, split, features, ranks[-1], candidate.smoothing, options.delta) for split in splits]
        if options.rank == "auto":
            ranks = sorted({min(rank, *(fold.held for fold in folds)) for rank in ranks})
        amplitude, unit = float(folds[0].samples.energy.mean().sqrt()), 1.0
        if options.penalties is None:
            unit = ErrorNorms.of(aligned).varying_share(sum(self.candidates.data.counts))
        else:
            amplitude = [*options.penalties[0][2:], 1.0][0]
        idle, floor = 0, math.inf
        last_floor = float(torch.cat([fold.floors(ranks[-1]) for fold in folds]).mean()) / unit
        for rank in ranks:
            previous_floor, before = floor, self.least_error
            if is_speculative and rank > SMALL_RANK and not (own and own[-1].error == before < HOPELESS):
                break
            floor = float(torch.cat([fold.floors(rank) for fold in folds]).mean()) / unit
            # A few more modes do not cure a hopeless model.
            is_near = bool(own) and own[-1].error > HOPELESS and rank < min(CLOSE**2 * own[-1].rank, ranks[-1])
            if is_near or floor + handicap > CLOSE * before + EXACT:
                continue
            trial = Trial(replace(candidate, rank=rank), remedy, folds, amplitude, unit)
            self.tuner.sweep(trial, min(own, key=lambda earlier: earlier.error, default=None))
            own.append(trial)
            self.trials.append(trial)
            if (idle := idleness(idle, trial, before, floor, previous_floor)) >= _PATIENCE:
                break
            if options.penalties is None and is_futile(own, last_floor):
                break

    def refine_leaders(self) -> None:
        """Tune the preferred trial finely, and its nearest rivals unless they are costly and have two penalties."""
        first, *others = self.ordered
        rivals = sorted(others, key=lambda trial: trial.error)[: FINALISTS - 1]
        for trial in (first, *(t for t in rivals if t.budget is not COSTLY or not t.candidate.template.shifts)):
            if trial.error <= min(TRAILING * self.least_error + EXACT, _LOST):
                self.tuner.refine(trial)

    def leaders(self) -> Iterator[Trial]:
        """Yield the best trial of each climb, in the order in which they were made."""
        return (by_preference(trials)[0] for trials in self._climbs.values() if trials)

    def tables(self, chosen: Trial) -> ReducedReport:
        """Return the report's `trials`, `ranks` and `penalty_map`."""
        best = [chosen if trial.folds is chosen.folds else trial for trial in self.leaders()]
        return {
            "trials": [
                {"remedy": t.remedy, **t.candidate.choices(), "error": finite(t.error), "chosen": t is chosen}
                for t in best
            ],
            "ranks": [{**t.candidate.choices(), "error": finite(t.error * t.unit)} for t in self.trials],
            "penalty_map": [[*pair, finite(score)] for pair, score in sorted(chosen.scores.items())],
        }

    def _ranks(self, candidate: Candidate) -> list[int]:
        if isinstance(rank := self.options.rank, int | float):
            return [min(MAX_RANK, modes_for(rank, *pod(candidate.aligned, MAX_RANK))) if rank < 1 else int(rank)]
        most = min(_MOST_COEFFICIENTS, MAX_REGRESSION_VALUES // len(candidate.aligned.shift))
        supported = min(int(split.fit.sum()) for split in candidate.data.splits) // _PLENTY

        def is_affordable(rank: int) -> bool:
            count = candidate.features.count(rank)
            return count <= min(most, max(supported, _USUAL_COEFFICIENTS if rank <= USUAL_RANK else 0))

        return [rank for rank in LADDER if rank <= self._highest_rank and is_affordable(rank)] or [1]
