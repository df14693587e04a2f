"""The search for the template, the rank and both penalties, by validated rollout error.

A ladder of ranks is climbed with equal penalties. The best few rungs then get a grid of both penalties, which
is refined around its best point. Small models are searched thoroughly, and costly ones only where they can win.
Nothing here depends on the units of u, x or t, or on the clock.
"""

import math
from dataclasses import dataclass, field
from itertools import product

import torch

from ...limits import MAX_REGRESSION_VALUES
from ...rom.features import Features, Penalty
from ...rom.template import Template
from ..reduce.align import Aligned
from ..reduce.team import Progress, Team
from .accuracy import LARGE_ERROR
from .validation import Fold, Split

LADDER = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 24, 28, 32, 36, 40, 48, 56, 64)
CLOSE = 1.15  # a smaller model wins if its error is within this factor of the best
_CLEAR = 1.05  # the same for the likelier of two templates
_EXACT = 1e-5  # errors below this count as equal
_TIE = 1e-3  # a model without a shift must gain more than this, since it cannot forecast a start that lies elsewhere
_USUAL_RANK, _USUAL_FEATURES = 40, 1400  # past either, a rung needs plenty of data, and a climb that goes well
_MOST_FEATURES = 2200  # the ladder's top; a pinned rank may go higher
_PLENTY = 3  # snapshots per coefficient
_COSTLY = 1e5  # entries in the factor that a regression decomposes
_TELLING, _HOPELESS = 0.2, 0.5  # errors
_PATIENCE = 3  # rungs without gain, once the basis has stopped being what limits the error
_EXPONENTS = tuple(range(-26, 3))  # of the penalties, for amplitudes of order 1
_FINALISTS = 3
_TRAILING = 4.0  # a candidate this many times worse than the leader gets no more rollouts
_CHEAP = 1e7  # snapshots x coefficients x penalties, below which a full grid of both is affordable

Pair = tuple[float, float]


@dataclass
class Rung:
    """One template, smoothing and rank, with the mean validation error of each pair of penalties tried."""

    aligned: Aligned
    smoothing: bool
    rank: int
    amplitude: float
    folds: list[Fold]
    exact: float  # as in `Search`
    scores: dict[Pair, float] = field(default_factory=dict)
    members: dict[Pair, list[float]] = field(default_factory=dict)  # what each score is the mean of

    def record(self, pair: Pair, errors: list[float]) -> None:
        self.scores[pair], self.members[pair] = sum(errors) / len(errors), errors

    @property
    def error(self) -> float:
        return min(self.scores.values())

    @property
    def best(self) -> Pair:
        """Of the pairs that all but tie, the most strongly penalised, as the safest beyond the data."""
        limit = 1.002 * self.error + 0.01 * self.exact
        ties = [pair for pair, score in self.scores.items() if score <= limit]
        return max(ties, key=lambda pair: (round(math.log10(pair[0] * pair[1] + 1e-300), 6), pair))

    @property
    def shifts(self) -> int:
        return self.aligned.template.shifts


def _moved(penalty: float, decades: float) -> float:
    return 10.0 ** round(math.log10(penalty) + decades, 6)


def tolerance_for(error: float, loosest: float = 1e-4) -> float:
    """An rtol whose effect is well below a model's own error."""
    return min(loosest, 10.0 ** math.floor(math.log10(min(max(error / 3, 1e-8), 1.0))))


@dataclass
class Search:
    features: Features
    splits: list[Split]
    delta: float
    penalties: list[Penalty] | None  # None to search them
    team: Team
    progress: Progress
    share: float  # of the field that varies in time, which scales what counts as a small or a large error
    rungs: list[Rung] = field(default_factory=list)
    loosest: float = 1e-3  # of the rollouts' rtol

    @property
    def exact(self) -> float:
        return _EXACT * self.share

    @property
    def large(self) -> float:
        return LARGE_ERROR * self.share

    def shift_suffices(self, standard: float = 0.0) -> bool:
        """Whether the field travels, and a model without a shift that has this error would merely tie."""
        limit = CLOSE * standard + _TIE * self.share
        return self.penalties is None and any(
            rung.error <= min(limit, max(standard, self.large)) and rung.aligned.travels for rung in self.rungs
        )

    def climb(self, aligned: Aligned, smoothing: bool, rank: int | None, highest: int) -> None:
        """RolloutScore one template at the given rank, or up the ladder as far as `highest`."""
        ranks = [r for r in self._ladder(len(aligned.shift)) if r <= highest] if rank is None else [rank]
        folds = [Fold(aligned, split, self.features, ranks[-1], smoothing, self.delta) for split in self.splits]
        amplitude = (
            float(folds[0].samples.energy.mean().sqrt()) if self.penalties is None else self.penalties[0].amplitude
        )
        if rank is None:
            held = min(fold.held for fold in folds)
            ranks = sorted({min(r, held, self._ceiling(aligned)) for r in ranks})
        own_best, idle, last_floor, leap = math.inf, 0, math.inf, False
        for r in ranks:
            if r > ranks[0] and not self._is_usual(r) and (idle > 1 or own_best > self.large):
                break
            floor = float(torch.cat([fold.floors(r) for fold in folds]).mean())
            if leap or floor > CLOSE * self._best_error() + self.exact:
                leap = False
                continue
            rung = Rung(aligned, smoothing, r, amplitude, folds, self.exact)
            self._score_exactly(rung, self._first_pairs(rung), own_best)
            self.rungs.append(rung)
            # More modes are worth trying while the basis limits the error and is still improving.
            promising = 0.1 * own_best < floor < 0.95 * last_floor or (
                own_best > self.large and floor > 10 * self.exact
            )
            saturated = self._is_costly(r) and floor < 0.02 * own_best  # the basis is far from being the limit
            idle = 0 if rung.error * CLOSE < own_best else idle + (not promising) * (_PATIENCE if saturated else 1)
            own_best, last_floor = min(own_best, rung.error), floor
            leap = self._is_costly(r) and own_best > _HOPELESS  # a few more modes will not cure that
            if idle >= _PATIENCE or own_best < self.exact:
                break

    def finish(self) -> None:
        """Refine the best rungs' penalties."""
        if self.penalties is None:
            ordered = self.ordered()
            standard = [rung for rung in sorted(self.rungs, key=lambda rung: rung.error) if not rung.shifts][:1]
            rivals = sorted(ordered[1:], key=lambda rung: rung.error)[: _FINALISTS - 1]
            finalists = [ordered[0], *(rung for rung in rivals if not self._is_costly(rung.rank))]
            for rung in {id(rung): rung for rung in finalists + standard}.values():
                if rung.error <= _TRAILING * self._best_error() + self.exact:
                    self._refine(rung)

    def ordered(self) -> list[Rung]:
        """By preference: first those near the best error, smallest first. Standard OpInf at most ties with them."""
        rungs, standard = self.rungs, min((rung.error for rung in self.rungs if not rung.shifts), default=math.inf)
        if self.shift_suffices(standard):
            rungs, standard = [rung for rung in rungs if rung.shifts], math.inf
        limit = min(CLOSE * min(rung.error for rung in rungs) + self.exact, max(standard, self.exact))
        close = [rung for rung in rungs if rung.error <= limit]
        others = [rung for rung in rungs if rung.error > limit]

        def preference(rung: Rung) -> tuple[int, int, bool]:
            """Among models of one size the likeliest template wins, unless another is clearly better."""
            least = min(r.error for r in close if (r.rank, r.shifts) == (rung.rank, rung.shifts))
            return rung.rank, rung.shifts, rung.error > _CLEAR * least + self.exact

        return sorted(close, key=preference) + sorted(others, key=lambda r: r.error)

    def telling_template(self) -> Template | None:
        """The likeliest one that comes near the best error, unless that is too large to tell frames apart."""
        best = self._best_error()
        return next(r.aligned.template for r in self.rungs if r.error <= 2 * best) if best < _TELLING else None

    def _ceiling(self, aligned: Aligned) -> int:
        """Once a good model is known, another template must match it without many more modes."""
        good = [rung for rung in self.rungs if rung.error <= min(self.large, CLOSE * self._best_error())]
        if not good or not aligned.template.shifts:
            return LADDER[-1]
        rank = good[0].rank
        return rank if self._is_costly(rank) else min((r for r in LADDER if r > rank), default=rank)

    def _best_error(self) -> float:
        return min((rung.error for rung in self.rungs), default=math.inf)

    def _ladder(self, rows: int) -> list[int]:
        most = min(_MOST_FEATURES, MAX_REGRESSION_VALUES // rows)
        fed = min(most, self._rows // _PLENTY)
        return [r for r in LADDER if self.features.count(r) <= (most if self._is_usual(r) else fed)] or [1]

    def _is_usual(self, rank: int) -> bool:
        return rank <= _USUAL_RANK and self.features.count(rank) <= _USUAL_FEATURES

    def _is_costly(self, rank: int) -> bool:
        count = self.features.count(rank)
        return count * min(count, self._rows) > _COSTLY

    @property
    def _rows(self) -> int:
        """The fewest snapshots that a fold fits on."""
        return min(int(split.fit.sum()) for split in self.splits)

    def _first_pairs(self, rung: Rung) -> list[Pair]:
        """Equal penalties, with a cue from the best rung so far of the same climb."""
        if self.penalties is not None:
            return [(p.shape, p.shift) for p in self.penalties]
        leader = min((r for r in self.rungs if r.folds is rung.folds), key=lambda r: r.error, default=None)
        return [(10.0**e, 10.0**e) for e in self._sweep(rung, leader, 0)]

    def _sweep(self, rung: Rung, leader: Rung | None, which: int, above: int = 4) -> list[int]:
        """Exponents for one of the penalties. A costly rung takes every other one, to not far `above` the leader's."""
        exponents = self._exponents(rung)
        if not self._is_costly(rung.rank):
            return exponents
        if leader is None:
            return exponents[::2]
        centre = max(round(math.log10(leader.best[which])), exponents[0])
        return [e for e in exponents if (e - centre) % 2 == 0 and (e <= centre + above or leader.error > self.large)]

    def _exponents(self, rung: Rung) -> list[int]:
        """Penalties far below the weakest product of two modes all give the same model."""
        weakest = float(rung.folds[0].samples.a[:, : rung.rank].square().mean(0).min()) / rung.amplitude**2
        weakest = min(weakest, 0.03)  # even the strongest modes may vary little, or nearly in step
        return [e for e in _EXPONENTS if 10.0**e >= 1e-6 * weakest**self.features.degree]

    def _refine(self, rung: Rung) -> None:
        self._score(rung, [rung.best], again=True)  # at the final tolerance
        exponents = self._exponents(rung)
        cheap = self._is_cheap(rung)
        if rung.shifts and cheap:
            halves = [e + half for e in exponents for half in (0, 0.5)]
            self._score(rung, [(10.0**i, 10.0**j) for i, j in product(halves, halves)])
        elif rung.shifts:
            shape = rung.best[0]
            self._score(rung, [(shape, 10.0**e) for e in self._sweep(rung, rung, 1, 8)])
            shift = rung.best[1]
            self._score(rung, [(10.0**e, shift) for e in self._sweep(rung, rung, 0)])
        if self._is_costly(rung.rank):
            shape, shift = rung.best
            sides = [(-1, 0), (1, 0), (0, -1), (0, 1)] if rung.shifts else [(-1, -1), (1, 1)]
            self._score(rung, [(_moved(shape, i), _moved(shift, j)) for i, j in sides])
            return
        # Good penalties can lie in a narrow valley, which a fixed grid would miss.
        for step in (0.25, 0.0625) if cheap else (1.0, 0.3125):
            centres = sorted(rung.scores, key=rung.scores.__getitem__)[:3] if cheap else [rung.best]
            moves = [step * i for i in (range(-2, 3) if cheap else range(-1, 2))]
            grid = list(product(moves, moves) if rung.shifts else zip(moves, moves, strict=True))
            self._score(rung, [(_moved(shape, i), _moved(shift, j)) for shape, shift in centres for i, j in grid])

    def _score_exactly(self, rung: Rung, pairs: list[Pair], before: float) -> None:
        """RolloutScore a new rung. Over many periods the solver's own error adds up, and must not pass for the model's."""
        self._score(rung, pairs)
        if self._is_costly(rung.rank) and self.penalties is None:
            if rung.error * CLOSE >= before:
                return  # the tolerance has been tried on as good a model
            between = [(_moved(rung.best[0], side),) * 2 for side in (-1, 1)]  # which its sweep passed over
            pairs = [*pairs, *between]
            self._score(rung, between)
        while self.exact < rung.error < min(2 * self.large, _TRAILING * self._best_error()) and self._rtol() > 2e-8:
            tighter = self._rtol() / 10
            (errors,) = self._errors(rung, rung.folds, [rung.best], tighter)
            if sum(errors) / len(errors) > 0.7 * rung.error:
                return
            self.loosest, rung.scores, rung.members = tighter, {}, {}
            self._score(rung, pairs)

    def _rtol(self) -> float:
        return tolerance_for(self._best_error(), self.loosest)

    def _score(self, rung: Rung, pairs: list[Pair], again: bool = False) -> None:
        pairs = [pair for pair in dict.fromkeys(pairs) if again or pair not in rung.scores]
        if not pairs:
            return
        self.progress(None, f"template {rung.aligned.template.setting}, rank {rung.rank}")
        errors = dict(zip(pairs, self._errors(rung, rung.folds[:1], pairs, self._rtol()), strict=True))
        # A pair that fails on the first fold, or trails far behind there, is not worth the other folds.
        ranked = sorted(pairs, key=lambda pair: sum(errors[pair]))
        survivors = [pair for pair in ranked if math.isfinite(sum(errors[pair]))]
        for pair in pairs:
            if not math.isfinite(sum(errors[pair])):
                rung.record(pair, [math.inf])
        if len(rung.folds) > 1:
            limit = _TRAILING * sum(errors[ranked[0]]) + self.exact
            hopeless = sum(errors[ranked[0]]) / len(errors[ranked[0]]) > _HOPELESS
            survivors = [pair for pair in survivors if sum(errors[pair]) <= limit][: 2 if hopeless else None]
        while survivors:
            for pair, more in zip(survivors, self._errors(rung, rung.folds[1:], survivors, self._rtol()), strict=True):
                rung.record(pair, errors[pair] + more)
            # If the leaders all failed later, those behind them get their turn.
            survivors = [] if math.isfinite(rung.error) else [pair for pair in ranked if pair not in rung.scores][:4]

    def _errors(self, rung: Rung, folds: list[Fold], pairs: list[Pair], rtol: float) -> list[list[float]]:
        """For each pair, the errors of all members of these folds."""
        if not folds:
            return [[] for _ in pairs]
        parts = rung.aligned.shift.new_tensor(pairs).chunk(math.ceil(self.team.size / len(folds)))

        def errors(task: tuple[Fold, torch.Tensor]) -> list[list[float]]:
            return task[0].errors(rung.rank, rung.amplitude, task[1], rtol).tolist()

        results = iter(self.team.map(errors, list(product(folds, parts))))
        by_fold = [[row for _ in parts for row in next(results)] for _ in folds]
        return [[error for row in rows for error in row] for rows in zip(*by_fold, strict=True)]

    def _is_cheap(self, rung: Rung) -> bool:
        """Whether to search a full grid of both penalties. Across folds, so fine a grid would fit their luck."""
        snapshots = len(self.splits[0].members) * self.splits[0].fit.shape[1]
        work = snapshots * self.features.count(rung.rank) * rung.rank * len(self._exponents(rung)) ** 2
        return len(self.splits) == 1 and work < _CHEAP
