"""The choice of an emulator's design and penalties, by the error of its forecasts of snapshots that it did not see."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cores import side_by_side
from ..errors import InputError
from ..model.splits import Split
from ..model.validation import LONGEST_MEMORY
from ..space.snapshots import Snapshots
from ..tensors import evenly, to_numpy
from .options import MAX_STAGES, EmulatorOptions
from .recurrence import Design, energy
from .regression import Fold, Regression
from .series import Series

MEMORIES = (1, 2, 4, 8, 16, LONGEST_MEMORY)
_RANKS = (1, 2, 4, 8, 16, 32, 64)
_MEMORY_WITH_PRODUCTS = 4  # as in a multistep method; each further snapshot would bring all its products
_EXPONENTS = range(-25, 3, 3)  # of the penalties: from rounding error to a model that forecasts the mean
_WEAKEST_WITH_PRODUCTS = 1e-17  # Products never give a step to rounding error.
_GAIN = 1.05  # A departure from the plain design, another basis or a further stage must be this much better.
_SIZE_GAIN = 1.02  # More modes or memory need gain less, since the penalty guards against their excess.
_PRODUCTS_GAIN = 1.15  # Products can invent a fixed point that suits one stretch by chance, and must gain more.
_TIE = 1.005  # Errors this close are equal.
_PATIENCE = 2  # doublings without a gain
_EXACT = 1e-8  # Errors below this share of the fluctuation are not worth lowering.
_LOST = 30.0  # No lead counts for more than this, since a further stage may cure a design that fails late.
_OVERSHOOT = 0.2  # The mean takes over from a forecast that is worse, so that counts only by this power.
_GOOD = 1e-5  # A design this good needs no departure and no products.
TRAILING = 3.0  # No further stage makes up for an error this many times the leader's.
_DECISIVE = 0.02  # Below this error, designs and penalties differ by factors, and not by a few percent.
_FINALISTS = 4  # penalties that go on from the first fold to the others
_MEAN = Design(1, steady=True)  # Its fold measures from each point's own mean, which all errors are compared with.
_LEADS = 128  # the most steps of a forecast
_FEWEST_ORIGINS, _MOST_ORIGINS, _ORIGIN_VALUES = 4, 24, 2**10  # in each fold; a small field needs more to average over
_FOLDS = 3
_WORK = 2**19  # the most waves x regressors^2; a small field's regression then takes about a second
_MODEST = 32  # So many regressors are allowed on any grid.
_STEP_VALUES = 2**16  # Forecasts whose step has more products than this are worth sharing between two cores.
_STEP_WORK = 2**13  # Up to this much, every fold is used, and from then on fewer.


@dataclass(frozen=True)
class Trial:
    design: Design
    penalties: tuple[float, ...]  # one for each stage
    error: float  # a geometric mean over lead times, relative to the error of the mean


class Search:
    """Climbs in rank and memory, tries each departure from the plain design, and then products and further stages."""

    def __init__(
        self,
        data: Snapshots,
        series: Series,
        splits: list[Split],
        options: EmulatorOptions,
        progress: Callable[..., None],
    ) -> None:
        self.series, self.options, self._progress = series, options, progress
        self._has_inputs = data.parameters is not None and data.parameters.ndim == 3
        self._fitted = [series.among(data, split.fit) for split in splits] + [series.is_known]
        self._folds: dict[tuple[int, bool, bool], Fold] = {}
        self._best: dict[Design, Trial] = {}
        self.trials: list[Trial] = []  # of every penalty
        self.longest_memory = self._longest_memory()
        self._origins, self.longest_lead = [], 0
        waves, held = series.basis.shape
        self.origin_count = most = int(
            np.clip(_ORIGIN_VALUES // (waves * min(held, 8)), _FEWEST_ORIGINS, _MOST_ORIGINS)
        )
        for split in splits:
            scored = series.among(data, split.scored) & np.isin(series.run, to_numpy(split.members))
            has_past = (series.streak[:-1] >= self.longest_memory) & (series.run[:-1] == series.run[1:])
            points = np.flatnonzero(has_past & scored[1:])
            # Half of them leaves every forecast half of the stretch to run.
            left = series.ends(points) - points
            points = points[2 * left >= left.max(initial=0)]
            self.longest_lead = max(self.longest_lead, left.max(initial=0) - 1)
            self._origins.append(points[evenly(len(points), most)] if len(points) else points)
        if not any(map(len, self._origins)):
            raise InputError(
                f"no {self.longest_memory + 1} evenly spaced snapshots in a row are left to validate an emulator on; "
                "add snapshots, or lower memory"
            )

    def fold(self, index: int, design: Design) -> Fold:
        """Return the fold of a split, or with the index -1 that of all the data."""
        if (key := (index, design.steady, design.recent)) not in self._folds:
            self._folds[key] = Fold(self.series, self._fitted[index], design.steady, design.recent, self._has_inputs)
        return self._folds[key]

    @cached_property
    def plain(self) -> Trial:
        """The best design without a departure, by which bases are compared."""
        options, basis = self.options, self.series.basis
        stages = 0 if options.products is not True and options.stages in ("auto", 1) else 1
        is_periodic = bool(basis.dims) and all(basis.layout.grid.length[dim] for dim in basis.dims)
        steady = not is_periodic if options.steady == "auto" else options.steady
        return self._climb(Design(1, stages=stages, steady=steady or not basis.dims, persistent=bool(stages)))

    def run(self) -> Trial:
        options, has_waves, best = self.options, bool(self.series.basis.dims), self.plain
        plain, stages = best.design, best.design.stages
        departures: list[dict[str, Any]] = [{"recent": True}, {"persistent": not plain.persistent}]
        departures += [{"steady": not plain.steady}] * (options.steady == "auto" and has_waves)
        departures += [{"parameter_degree": 2}] * (self.series.theta.shape[1] > 1)
        for change in departures:
            if best.error > _GOOD and beats(self.tuned(replace(best.design, **change)), best):
                best = self._climb(replace(best.design, **change), best.design.rank)
        if options.products == "auto" and not stages and best.error > _GOOD:
            product_design = replace(best.design, stages=1, steady=plain.steady, persistent=True, recent=False)
            found = self._walk((replace(product_design, memory=m) for m in self._memories(product_design)), 1)
            found = self._add_stages(found) if found.error < TRAILING * best.error else found
            return found if beats(found, best, _PRODUCTS_GAIN) else best
        return self._add_stages(best) if stages else best

    def tuned(self, design: Design, earlier: tuple[float, ...] = ()) -> Trial:
        """Return the design with the best penalty for its last stage: of every third decade, then of its neighbours."""
        if design not in self._best:
            self._progress(None, f"rank {design.rank}, memory {design.memory}" + ", products" * bool(design.stages))
            # Interpolation errs otherwise at the end of a record, so no model may lean on the errors within it.
            weakest = max(self.series.interpolation_error**2, _WEAKEST_WITH_PRODUCTS * bool(design.stages))
            decades = [e for e in _EXPONENTS if 10.0**e >= min(weakest, 1.0)]
            is_free = self.options.penalty == "auto"
            scored = partial(self._scored, design, earlier, regressions={})
            best = scored([10.0**e for e in decades] if is_free else [self.options.penalty])
            if is_free and _DECISIVE < best.error <= _GAIN**2 * self._least_error:
                finer = scored([best.penalties[-1] / 10, best.penalties[-1] * 10])
                best = finer if finer.error * _TIE < best.error else best
            self._best[design] = best
        return self._best[design]

    def staged(self, design: Design) -> Trial:
        """Tune a design one stage at a time, each on the results of those before."""
        earlier = self.staged(replace(design, stages=design.stages - 1)).penalties if design.stages > 1 else ()
        return self.tuned(design, earlier)

    def is_allowed(self, design: Design) -> bool:
        """Whether a design that was tried on the way has the stages that the options pin."""
        return self.options.stages in ("auto", max(design.stages, 1))

    def table(self, chosen: Trial) -> list[dict[str, Any]]:
        rows = ({**vars(t.design), "error": t.error, "chosen": t.design == chosen.design} for t in self._best.values())
        return [row for row in rows if math.isfinite(row["error"])]

    @property
    def _least_error(self) -> float:
        return min((trial.error for trial in self.trials), default=math.inf)

    def _climb(self, design: Design, lowest: int = 1) -> Trial:
        held = self.fold(-1, design).z.shape[-1]
        ranks = sorted({min(rank, held) for rank in _RANKS if rank >= lowest} or {held})
        ranks = [held] if self.series.basis.modes is None else ranks
        ranks = ranks if self.options.rank == "auto" else [min(self.options.rank, held)]
        best: Trial | None = None
        for rank in ranks:
            found = self._walk((replace(design, rank=rank, memory=m) for m in self._memories(design)), _PATIENCE)
            best = found if best is None or beats(found, best, _SIZE_GAIN) else best
            if best.error <= _EXACT:
                break
        assert best is not None
        return best

    def _walk(self, designs: Iterable[Design], patience: int) -> Trial:
        """Return the best of ever larger designs, stopping after so many that gain nothing."""
        best, idle = None, 0
        for design in designs:
            found = self.tuned(design)
            best, idle = (found, 0) if best is None or beats(found, best, _SIZE_GAIN) else (best, idle + 1)
            if idle >= patience or best.error <= _EXACT:
                break
        assert best is not None
        return best

    def _add_stages(self, best: Trial) -> Trial:
        if self.options.stages != "auto":
            return self.staged(replace(best.design, stages=self.options.stages))
        while best.design.stages < MAX_STAGES and _EXACT < best.error < 1 / _GAIN:
            found = self.staged(replace(best.design, stages=best.design.stages + 1))
            if not beats(found, best):
                break
            best = found
        return best

    def _memories(self, design: Design) -> list[int]:
        if self.options.memory != "auto":
            return [self.options.memory]
        most = min(self.longest_memory, _MEMORY_WITH_PRODUCTS if design.stages else math.inf)
        return sorted({int(min(memory, most)) for memory in MEMORIES})

    def _longest_memory(self) -> int:
        """A memory may take up half of the snapshots in a row that are fitted, and must leave half of the steps."""
        streaks = self.series.streak[self._fitted[0]]
        if self.options.memory == "auto":
            return int(np.clip(np.median(streaks), 1, LONGEST_MEMORY))
        if self.options.memory >= streaks.max():
            raise InputError(
                f"a memory of {self.options.memory} needs more than that many evenly spaced snapshots in a row, but "
                f"validation fits at most {streaks.max()}; lower memory, or add snapshots"
            )
        return self.options.memory

    def _scored(
        self, design: Design, earlier: tuple[float, ...], penalties: list[Any], regressions: dict[int, Regression]
    ) -> Trial:
        """Score these rising penalties on the folds, and return the best. Of equal ones, that is the strongest.

        `regressions` keeps each fold's for a further call.
        """
        sums = np.zeros((len(penalties) + 1, _LEADS))  # of the squared errors by lead, and last of the mean's
        errors, rows = np.full(len(penalties), math.inf), np.arange(len(penalties))
        for index in self._affordable(design):
            fold = self.fold(index, design)
            own = fold.within_reach(design)
            if not len(fold.steps(own.memory)):
                errors[:] = math.inf
                break
            if sums.any():
                # Only close calls among poor forecasts need more evidence than one fold gives.
                if not _DECISIVE < errors.min() < TRAILING * self._least_error:
                    break
                # A penalty that does the same as the next stronger one has nothing of its own to show.
                rows = rows[~np.isclose(errors[rows], np.append(errors[rows][1:], 0), _TIE - 1, 0)]
                rows = np.sort(rows[np.argsort(errors[rows], kind="stable")[:_FINALISTS]])
            regressions[index] = regressions.get(index) or fold.regression(own, earlier)
            weights = regressions[index].weights([penalties[row] for row in rows])
            origins = self._origins[index]
            is_large = len(origins) > 1 and weights[-1].numel() * len(origins) > _STEP_VALUES
            score = partial(_squared_errors, fold, own, weights, self.fold(index, _MEAN).energy)
            for found in side_by_side(score, np.array_split(origins, 1 + is_large)):
                sums[[*rows, -1], : found.shape[1]] += found
            scores = _score(sums[rows], sums[-1])
            errors = errors.clip(min=_GAIN * scores.min())  # Those that were left behind stay behind.
            errors[rows] = scores
        trials = [Trial(design, (*earlier, penalty), float(e)) for penalty, e in zip(penalties, errors, strict=True)]
        self.trials += trials
        return max((t for t in trials if t.error <= errors.min() * _TIE), key=lambda trial: trial.penalties)

    def _affordable(self, design: Design) -> list[int]:
        """Return the folds to score a design on: none if it is too large. The least that the options allow never is."""
        waves, held = self.series.basis.shape
        usable = [index for index, origins in enumerate(self._origins) if len(origins)]
        options = self.options
        is_least = design.memory == self._memories(design)[0] and (
            options.rank != "auto" or design.rank == 1 or self.series.basis.modes is None
        )
        is_least &= design.stages <= (options.stages if options.stages != "auto" else options.products is True)
        products = self.series.basis.product_count * (design.rank if self.series.basis.modes is not None else 1)
        regressors = design.memory * design.rank + products * (design.memory + design.stages - 1) * bool(design.stages)
        most = max(_WORK, waves * _MODEST**2)
        if waves * (regressors * self.series.theta.shape[1]) ** 2 > most and not is_least:
            return []
        return [usable[i] for i in evenly(len(usable), _FOLDS if waves * held <= _STEP_WORK else 1)]


def beats(trial: Trial, other: Trial, gain: float = _GAIN) -> bool:
    return trial.error * gain < other.error


def _score(squared: np.ndarray, of_mean: np.ndarray) -> np.ndarray:
    """Return the geometric mean over the leads of errors (penalty, lead), relative to those of the time mean."""
    if not len(leads := np.flatnonzero(of_mean)):
        return np.full(len(squared), math.inf)
    ratios = np.sqrt(squared[:, leads] / of_mean[leads]).clip(_EXACT / 2, _LOST)
    # Skill that is lost does not come back; a few forecasts that say otherwise were lucky.
    ratios = np.maximum(ratios, np.maximum.accumulate(ratios, 1).clip(max=1))
    # Short leads are surer evidence, and count for more, but the many long ones still outweigh them.
    return np.exp(np.average(np.log(ratios) * np.where(ratios > 1, _OVERSHOOT, 1), 1, (leads + 1) ** -0.5))


def _squared_errors(fold: Fold, design: Design, weights: list[Tensor], mean: Tensor, origins: np.ndarray) -> np.ndarray:
    """Return (penalty + 1, lead): the squared errors of forecasts from these points, and last those of the `mean`."""
    ends = fold.series.ends(origins)
    points = origins + np.arange(1, min(_LEADS, (ends - origins).max() - 1) + 1)[:, None]  # (lead, origin)
    is_scored = (points < ends) & fold.series.is_known[(points := np.minimum(points, ends - 1))]
    errors, done = [], 0
    for z in fold.rollout(design, weights, origins, len(points)):
        errors.append(energy(z - fold.snapshots(points[done : done + len(z), None], design.rank)))
        done += len(z)
    squared = np.nan_to_num(to_numpy(torch.cat(errors).transpose(0, 1)), nan=math.inf, posinf=math.inf)
    squared += to_numpy(fold.missed(design.rank))[points]
    return np.where(is_scored, np.concatenate([squared, to_numpy(mean)[points][None]]), 0).sum(-1)
