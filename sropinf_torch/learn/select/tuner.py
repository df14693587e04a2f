"""The tuner: it finds one candidate's penalties, from coarse to fine, by validated rollout error.

Nothing here depends on the units of u, x or t, or on the clock.

Equal penalties a decade apart come first. The leaders then tune each penalty in turn, and both on finer lattices.
"""

import math
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

from torch import Tensor

from ..reduce.team import Progress, Team
from .candidates import Candidate
from .levels import CLOSE, EXACT, HOPELESS, POOR, TRAILING
from .validation import LOOSEST_RTOL, TIGHTEST_RTOL, Fold, tolerance_for

Pair = tuple[float, float]  # the penalties of the shape and of the shift

FINALISTS = 3  # This many of the best go on where there is no budget for all: to further folds, or to finer tuning.
_EXPONENTS = range(-26, 3)  # For states of order 1, these run from below rounding to a model that hardly moves.
_UNFELT = 1e-6  # Penalties this far below the weakest product of modes all give the same model.
_WEAKEST = 0.03  # Even strong modes may vary little, or in step, so none counts as holding more of the energy.
_STEPS = (1.0, 5 / 16, 1 / 16)  # in decades; each lattice falls between the points of the one before
_REACH = 4  # A costly candidate looks this many strides above the best penalty so far, since more only damps it.
_COSTLY = 1e5  # entries in the factor that a regression decomposes; about 24 quadratic modes
_CHEAP = 1e4  # snapshots x coefficients x rank, up to which thousands of rollouts take a second
_TIE = 1.002  # Scores this close are equal but for the solver's error.


class Budget(NamedTuple):
    """How much work the tuner may spend on a candidate."""

    stride: int  # in decades, along a line of penalties
    steps: int  # how many of the ever finer lattices it visits
    pairs: int  # how many of the pairs nearest the best it tries on each


COSTLY, USUAL, CHEAP = Budget(2, 1, 5), Budget(1, 2, 9), Budget(1, len(_STEPS), 1000)


@dataclass(eq=False)
class Trial:
    """A candidate on validation. Its scores are mean errors relative to the field less its offset."""

    candidate: Candidate
    remedy: str  # the one that proposed it
    folds: list[Fold]
    amplitude: float  # what states are divided by before they are penalised
    unit: float  # the size of what varies in time, relative to the field less its offset
    scores: dict[Pair, float] = field(default_factory=dict)
    members: dict[Pair, list[float]] = field(default_factory=dict)  # the errors that each score is the mean of
    is_refined: bool = False

    @property
    def rank(self) -> int:
        assert self.candidate.rank is not None
        return self.candidate.rank

    @property
    def error(self) -> float:
        """The best score, relative to what varies in time. Candidates with different offsets can be compared by it."""
        return min(self.scores.values()) / self.unit

    @property
    def best(self) -> Pair:
        """Of the pairs that all but tie, the most strongly penalised, which is the safest beyond the data."""
        limit = (_TIE * self.error + EXACT / 100) * self.unit
        ties = [pair for pair, score in self.scores.items() if score <= limit]
        return max(ties, key=lambda pair: (round(math.log10(pair[0] * pair[1] + math.ulp(0)), 6), pair))

    @property
    def budget(self) -> Budget:
        splits, count = self.candidate.data.splits, self.candidate.features.count(self.rank)
        if count * min(count, *(int(split.fit.sum()) for split in splits)) > _COSTLY:
            return COSTLY
        # Across several folds, thousands of pairs would fit their luck.
        work = len(splits[0].members) * splits[0].fit.shape[1] * count * self.rank
        return CHEAP if len(splits) == 1 and work < _CHEAP else USUAL


@dataclass
class Tuner:
    given: list[Pair] | None  # the user's penalties, or None to search them
    team: Team
    progress: Progress
    least: float = math.inf  # the least score of any trial, which sets the rollouts' tolerance
    loosest: float = LOOSEST_RTOL

    def sweep(self, trial: Trial, previous: Trial | None) -> None:
        """Score equal penalties, whole decades apart. `previous` is the best trial at a lower rank."""
        pairs = self.given or [(10.0**e, 10.0**e) for e in _line(trial, previous, 0)]
        self._score(trial, pairs)
        if trial.budget is COSTLY and self.given is None:
            if previous is not None and trial.error * CLOSE >= previous.error:
                return
            pairs = pairs + _lattice(trial.best, 1, COSTLY.pairs, diagonal=True)  # the two that its stride passed over
            self._score(trial, pairs)
        # Over many periods the solver's own error adds up, and must not pass for the model's.
        while EXACT < trial.error < min(POOR, TRAILING * self.least / trial.unit) and self._rtol > 2 * TIGHTEST_RTOL:
            (errors,) = self._errors(trial, trial.folds, [trial.best], self._rtol / 10)
            if _mean(errors) * math.sqrt(2) > trial.error * trial.unit:  # less than half of the squared error
                return
            self.loosest, trial.scores = self._rtol / 10, {}
            self._score(trial, pairs)

    def refine(self, trial: Trial) -> None:
        """Tune each penalty in turn, and then both on ever finer lattices, since good pairs lie in narrow valleys."""
        if self.given is not None or trial.is_refined:
            return
        trial.is_refined, has_shift = True, trial.candidate.template.shifts > 0
        del trial.scores[best := trial.best]
        self._score(trial, [best])  # The tolerance may have tightened since.
        if has_shift:
            self._score(trial, [(trial.best[0], 10.0**e) for e in _line(trial, trial, 1)])
            self._score(trial, [(10.0**e, trial.best[1]) for e in _line(trial, trial, 0)])
        for step in _STEPS[: trial.budget.steps]:
            self._score(trial, _lattice(trial.best, step, trial.budget.pairs, diagonal=not has_shift))

    @property
    def _rtol(self) -> float:
        return tolerance_for(self.least, self.loosest)

    def _score(self, trial: Trial, pairs: list[Pair]) -> None:
        """Score the new ones among these pairs. One that trails on the first fold is not worth the other folds."""
        if not (pairs := [pair for pair in dict.fromkeys(pairs) if pair not in trial.scores]):
            return
        self.progress(None, f"{trial.remedy}: template {trial.candidate.template.setting}, rank {trial.rank}")
        first = dict(zip(pairs, self._errors(trial, trial.folds[:1], pairs, self._rtol), strict=True))
        waiting = sorted((pair for pair in pairs if math.isfinite(sum(first[pair]))), key=lambda p: sum(first[p]))
        for pair in first.keys() - waiting:
            trial.scores[pair], trial.members[pair] = math.inf, [math.inf]
        count = len(waiting)
        if waiting and len(trial.folds) > 1:
            leader = _mean(first[waiting[0]])
            count = sum(_mean(first[pair]) <= TRAILING * leader + EXACT * trial.unit for pair in waiting)
            count = min(count, FINALISTS) if leader > HOPELESS else count
        while batch := waiting[:count]:
            for pair, more in zip(batch, self._errors(trial, trial.folds[1:], batch, self._rtol), strict=True):
                trial.scores[pair], trial.members[pair] = _mean(first[pair] + more), first[pair] + more
            # If the leaders all failed on later folds, those behind them get their turn.
            waiting, count = [] if math.isfinite(trial.error) else waiting[count:], FINALISTS
        self.least = min(self.least, *trial.scores.values())

    def _errors(self, trial: Trial, folds: list[Fold], pairs: list[Pair], rtol: float) -> list[list[float]]:
        """Return, for each pair, the errors of all members of these folds. The team shares the work."""
        if not folds:
            return [[] for _ in pairs]
        parts = folds[0].samples.a.new_tensor(pairs).chunk(math.ceil(self.team.size / len(folds)))

        def errors(task: tuple[Fold, Tensor]) -> list[list[float]]:
            return task[0].errors(trial.rank, trial.amplitude, task[1], rtol).tolist()

        results = iter(self.team.map(errors, list(product(folds, parts))))
        by_fold = [[row for _ in parts for row in next(results)] for _ in folds]
        return [[error for row in rows for error in row] for rows in zip(*by_fold, strict=True)]


def _mean(values: list[float]) -> float:
    return sum(values) / len(values)


def _line(trial: Trial, guide: Trial | None, which: int) -> list[int]:
    """Return the exponents to try for one of the two penalties, in step with the best one of `guide`."""
    weakest = float(trial.folds[0].samples.a[:, : trial.rank].square().mean(0).min()) / trial.amplitude**2
    lowest = _UNFELT * min(weakest, _WEAKEST) ** trial.candidate.features.degree
    exponents, stride = [e for e in _EXPONENTS if 10.0**e >= lowest], trial.budget.stride
    if guide is None or stride == 1:
        return exponents[::stride]
    centre = max(round(math.log10(guide.best[which])), exponents[0])
    highest = math.inf if guide.error > POOR else centre + _REACH * stride
    return [e for e in exponents if (e - centre) % stride == 0 and e <= highest]


def _lattice(centre: Pair, step: float, count: int, diagonal: bool) -> list[Pair]:
    """Return the `count` pairs nearest to `centre`, `step` decades apart, or those of them that move as one."""
    reach = range(-math.isqrt(count), math.isqrt(count) + 1)
    moves = sorted(product(reach, reach), key=lambda move: math.hypot(*move))[:count]
    moves = [(i, i) for i, j in moves if j == 0] if diagonal else moves
    shape, shift = map(math.log10, centre)
    return [(10.0 ** round(shape + i * step, 6), 10.0 ** round(shift + j * step, 6)) for i, j in moves]
