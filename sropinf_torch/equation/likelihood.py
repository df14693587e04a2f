"""The most likely equation under heavy noise, by multiple shooting with a free start for each window.

Noise in a forecast's start, or in the weak form's terms, biases the coefficients and brings in terms that only damp it.
Here the noise is in the errors alone. Each Gauss-Newton step eliminates the windows' starts, which leaves a small
linear problem in the coefficients, and a term is kept if it lowers the sum of squares by more than chance would.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..tensors import to_numpy
from .candidates import HOPELESS, Candidate, Regression
from .shooting import ShortForecasts
from .sparse import MAX_SIZE, SparseProblem, Support
from .training import TrainingData
from .weak import Block, weak_forms
from .windows import Windows

_HEAVY_NOISE = 0.02  # of the field's size: more biases the coefficients of forecasts from noisy starts
_MOST_STATE = 256  # real numbers in a state, each of which costs a forecast per window
_MOST_UNKNOWNS = 48  # to choose from; the weak form ranks them
_VALUES = 2**22  # in the Jacobian

_SHORTEST, _FEWEST = 16, 8  # snapshots in a window: as a rule, and if the runs are short
_CHANGE = 0.8  # of the field's size: the RMS change within a window that is long enough
_PIECES = (4, 2, 1)  # into which the windows are cut at each stage, since short ones converge from further away
_STRAY = 2.0  # times the median: the misfit of a window whose start is caught in a false minimum
_FAR = 0.3  # of the change: an error that longer windows will not mend

_OFFSET = 10.0  # times the RMS: about zero, the terms of a field with a larger mean are too much alike
_ENERGETIC = (0.3, 0.1, 0.01)  # of the strongest mode's amplitude: the weakest that first guesses are fitted to
_GUESSED = 8  # terms in one field's first guess

_ITERATIONS = 12  # at each stage
_STALL = 0.01  # of the sum of squares: a step that gains less is near enough to the optimum to choose terms
_NUDGE = 1e-7  # so small that the solver takes the same steps with it as without
_CHANCE = 30.0  # a fall in the sum of squares that a needless term all but never brings
_NEGLIGIBLE = 1e-5  # of the squared change: what a term may explain of the solvers' own errors
_CAUTION = 0.05  # of the sum of squares beyond the noise's, which a term must also explain
_NOISE_DOUBT = 0.06  # the share by which the noise's variance may be misjudged
_LEAST_EXCESS = 0.003  # of the noise's variance: a smaller error cannot be measured
_LONG_STEPS = 300  # for each snapshot of a long forecast


@dataclass(frozen=True)
class _Estimate:
    windows: Windows
    unknowns: np.ndarray  # (field, unknown)
    starts: Tensor  # (window, state)
    misfits: Tensor  # (window,)

    @property
    def misfit(self) -> float:
        return float(self.misfits.sum())

    @property
    def excess(self) -> float:
        """The mean squared error beyond the noise, over the noise's variance."""
        return max(self.misfit / self.windows.noise - 1, _LEAST_EXCESS)

    @property
    def doubt(self) -> float:
        """The excess that a misjudged variance and two standard deviations of chance could give.

        Filled values hide some of the noise, so gaps add their share.
        """
        gaps = 0.0 if self.windows.measured is None else float(self.windows.measured.isnan().double().mean())
        return _NOISE_DOUBT + gaps + 2 * math.sqrt(2 / self.windows.noise)

    def errs_by(self, share: float) -> bool:
        """Whether the error is clearly more than this share of the field's change."""
        return not math.sqrt(self.excess) <= share * math.sqrt(self.windows.change) + math.sqrt(self.doubt)

    @property
    def term_cost(self) -> float:
        """The fall in the sum of squares that a term must bring."""
        noise = self.windows.noise
        return _CHANCE + _NEGLIGIBLE * self.windows.change * noise + _CAUTION * max(self.misfit - noise, 0.0)


def most_likely(
    regressions: list[Regression], parts: list[Block], trusted: Candidate | None
) -> tuple[Candidate, Candidate | None, ShortForecasts] | None:
    """Return the best candidate without a forcing, any rival, and its errors. It starts from any `trusted` one.

    Returns None if noise has not misled the earlier fit, if the state is too large or the runs are too short, or if no
    equation comes near the data.
    """
    training = regressions[0].training
    held = max(len(run.t) - run.seen for run in training.runs) // _PIECES[0] * _PIECES[0]
    size = 2 * len(training.mean) * int(training.band.sum())
    stands = trusted is not None and (training.noise_share < _HEAVY_NOISE or trusted.forcing is not None)
    if stands or not training.noise_share or size > _MOST_STATE or held < _FEWEST:
        return None
    has_offset = bool((abs(training.mean) > _OFFSET * to_numpy(training.scales)).any())
    regression = next((r for r in regressions if r.origin.any() == has_offset), regressions[0])
    if trusted is not None:
        regression = trusted.regression
    elif _is_hopeless(regression, parts):
        return None
    windows = _long_enough(training, held, _VALUES // (size * (size + _MOST_UNKNOWNS)))
    unknowns = _first_guess(regression, parts, windows.split(_PIECES[0])) if trusted is None else trusted.unknowns
    search = _Search(regression, _pool(regression, unknowns))
    if (best := search.fit(windows, unknowns)) is None or not best.unknowns.any():
        return None
    unseen = Windows.of(training, windows.t.shape[1], len(windows.t), unseen=True)
    tested = _Search(regression, search.pool[:0]).fit(unseen, best.unknowns)
    other = search.rival(best)
    rival = None if other is None else _candidate(regression, other)
    return _candidate(regression, best.unknowns), rival, _short_forecasts(best, tested)


def _short_forecasts(best: _Estimate, tested: _Estimate | None) -> ShortForecasts:
    """Return the errors on the fitted windows or on the unseen ones, whichever are worse."""
    change = best.windows.change
    excess, doubt = best.excess / change, best.doubt / change
    if tested is None:
        excess = math.inf
    else:
        own = max(tested.windows.change, 0.1 * change)  # a field that comes to rest leaves none to measure against
        excess, doubt = max((excess, doubt), (tested.excess / own, tested.doubt / own))
    relative = best.windows.training.noise_size * math.sqrt(change)
    return ShortForecasts(math.sqrt(excess), math.sqrt(doubt), relative, _LONG_STEPS)


def _long_enough(training: TrainingData, longest: int, snapshots: int) -> Windows:
    """Return the shortest windows over which the field changes enough, with about this many snapshots in all."""
    length = min(_SHORTEST, longest)
    while True:
        windows = Windows.of(training, length, max(2, snapshots // length))
        if training.noise_size**2 * windows.change > _CHANGE**2 or length >= min(longest, snapshots):
            return windows
        length = min(2 * length, longest)


def _on_strong_modes(regression: Regression, parts: list[Block], weakest: float) -> list[Regression]:
    """Return the regression for each width of the windows, on the modes that noise biases least."""
    forms = weak_forms(regression.training, parts, regression.terms, weakest)
    return [replace(regression, weak=form) for form in forms if not form.is_forced]


def _is_hopeless(regression: Regression, parts: list[Block]) -> bool:
    """Whether all terms together leave more of the strongest modes' rates than the noise can excuse."""
    least = min(option.least_residual for option in _on_strong_modes(regression, parts, _ENERGETIC[0]))
    return least > HOPELESS + regression.training.noise_share


def _first_guess(regression: Regression, parts: list[Block], windows: Windows) -> np.ndarray:
    """Return the unknowns that forecast best, of those that the weak form gives on the strongest modes."""
    guesses = []
    for weakest in _ENERGETIC:
        strong = _on_strong_modes(regression, parts, weakest)[:2][-1]  # wider windows leave too few rows
        paths = [[support for support, _ in problem.path(most=_GUESSED)] for problem in strong.problems]
        choices = [[path[min(size, len(path) - 1)] for path in paths] for size in range(max(map(len, paths)))]
        choices.append([tuple(problem.allowed) for problem in strong.problems])
        for supports in choices:
            fits = [problem.fit(support)[0] for problem, support in zip(strong.problems, supports, strict=True)]
            guesses.append(np.stack(fits) * (strong.weak.units / regression.weak.units)[:, None])

    def cost(guess: np.ndarray) -> float:
        excess = _estimate(regression, windows, guess, windows.smoothed_starts).excess
        return excess * (1 + _CAUTION) ** int(np.count_nonzero(guess))

    return min(guesses, key=cost)


def _pool(regression: Regression, unknowns: np.ndarray) -> np.ndarray:
    """Return the flat indices of the unknowns to choose from: those in use, and the most useful in the weak form."""
    chosen = unknowns != 0
    for row, problem in zip(chosen, regression.problems, strict=True):
        row[problem.elimination(problem.allowed)[0][: _MOST_UNKNOWNS // len(chosen)]] = True
    return np.flatnonzero(chosen)


def _estimate(regression: Regression, windows: Windows, unknowns: np.ndarray, starts: Tensor) -> _Estimate:
    return _Estimate(windows, unknowns, starts, windows.misfits(regression.form(unknowns[None]), starts))


def _candidate(regression: Regression, unknowns: np.ndarray) -> Candidate:
    candidate = Candidate(regression, unknowns, None, 0.0)
    pairs = zip(regression.problems, candidate.supports, strict=True)
    return replace(candidate, residual=max(problem.fit(support)[1] for problem, support in pairs))


class _Search:
    """Fits the windows' starts and chooses among the unknowns in `pool`. With none, the equation stays as it is."""

    def __init__(self, regression: Regression, pool: np.ndarray) -> None:
        self.regression, self.pool = regression, pool
        self.sizes = np.concatenate([problem.sizes for problem in regression.problems])

    def fit(self, windows: Windows, unknowns: np.ndarray) -> _Estimate | None:
        """Go from short pieces to whole windows. Return None if forecasts fail, or stay far from the data."""
        starts, shorter = windows.split(_PIECES[0]).smoothed_starts, None
        for pieces in _PIECES:
            part = windows.split(pieces)
            best = _estimate(self.regression, part, unknowns, starts[:: len(starts) // len(part.t)].contiguous())
            # Where most windows end up further off than no forecast would, the equation only fitted their starts.
            usual = replace(best, misfits=best.misfits.median().expand(len(part.t)))
            if not math.isfinite(best.misfit) or (shorter is not None and usual.errs_by(1.0)):
                return None
            best = self._converged(best)
            if pieces == 1 and best.misfits.max() > _STRAY * best.misfits.median():
                return shorter  # in chaos, the whole windows can be too long
            if best.errs_by(_FAR):
                return None
            unknowns, starts, shorter = best.unknowns, best.starts, best
        return best

    def rival(self, best: _Estimate) -> np.ndarray | None:
        """Return the unknowns of an equation with other terms that is about as likely, or None."""
        problem = self._linearised(best, self.pool)[0]
        other = problem.rival(tuple(np.flatnonzero(best.unknowns.ravel()[self.pool]).tolist()))
        return None if other is None else self._unknowns(best, self.pool, problem.fit(other)[0])

    def _converged(self, best: _Estimate) -> _Estimate:
        """Fit the terms in use until that stalls, then choose terms again, until that changes nothing."""
        chooses = False
        for _ in range(_ITERATIONS):
            before, best = best, self._improved(best, chooses)
            stalls = before.misfit - best.misfit < best.term_cost + _STALL * before.misfit
            is_settled = (chooses or stalls) and np.array_equal(before.unknowns != 0, best.unknowns != 0)
            if is_settled and (chooses or not len(self.pool)):
                break
            chooses = is_settled
        return best

    def _unknowns(self, old: _Estimate, free: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        unknowns = old.unknowns.copy()
        unknowns.ravel()[free] = scaled / self.sizes[free]
        return unknowns

    def _improved(self, old: _Estimate, chooses: bool) -> _Estimate:
        """Take a Gauss-Newton step, or as much of it as helps. It `chooses` terms, or else keeps to those in use."""
        free = self.pool if chooses else np.intersect1d(self.pool, np.flatnonzero(old.unknowns))
        problem, responses = self._linearised(old, free)
        support: Support = tuple(range(len(free)))
        if chooses:
            path = problem.path(most=MAX_SIZE * len(old.unknowns))
            support = min(path, key=lambda pair: pair[1] ** 2 + len(pair[0]))[0]
        change = self._unknowns(old, free, problem.fit(support)[0]) - old.unknowns
        moves = -responses @ responses.new_tensor([*(change.ravel() * self.sizes)[free], 1.0])
        for share in (1.0, 0.5, 0.25, 0.1):
            new = _estimate(self.regression, old.windows, old.unknowns + share * change, old.starts + share * moves)
            dropped = max(int(np.count_nonzero(old.unknowns) - np.count_nonzero(new.unknowns)), 0)
            if new.misfit < old.misfit + dropped * old.term_cost:
                return new
        return old

    def _linearised(self, at: _Estimate, free: np.ndarray) -> tuple[SparseProblem, Tensor]:
        """Return the problem in the scaled `free` unknowns with the starts eliminated, and how the starts respond.

        The problem's squared residual is in units of a term's cost. The starts change by minus the responses
        (window, state, free + 1) times the unknowns' change followed by a 1.
        """
        windows, form, size, count = at.windows, self.regression.form, at.starts.shape[1], len(free)
        nudge = _NUDGE * float(windows.prior.max()) ** 0.5
        nudges = nudge * torch.eye(size + 1, size, dtype=torch.float64, device=at.starts.device)
        errors = windows.errors(form(at.unknowns[None]), at.starts + nudges[:, None]).flatten(2)
        by_start, others = (errors[:-1] - errors[-1]) / nudge, errors[-1:]
        if count:
            variants = np.tile(at.unknowns, (count + 1, 1, 1))
            variants.reshape(count + 1, -1)[range(count), free] += _NUDGE / self.sizes[free]
            errors = windows.errors(form(variants), at.starts.repeat(count + 1, 1, 1)).flatten(2)
            others = torch.cat([(errors[:-1] - errors[-1]) / _NUDGE, others])
        by_start, others = (x.nan_to_num().transpose(0, 1) for x in (by_start, others))
        cross = by_start @ others.mT
        cross[..., -1] += at.starts / windows.prior
        responses = torch.linalg.solve_ex(by_start @ by_start.mT + torch.diag(1 / windows.prior), cross).result
        normal = np.nan_to_num(to_numpy((others @ others.mT - cross.mT @ responses).sum(0))) / at.term_cost
        return _least_squares(normal[:-1, :-1], normal[:-1, -1], (at.unknowns.ravel() * self.sizes)[free]), responses


def _least_squares(hessian: np.ndarray, gradient: np.ndarray, here: np.ndarray) -> SparseProblem:
    """Return the problem whose squared residual is 1 at its least, and has half this Hessian and gradient `here`."""
    scales = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1.0))
    values, vectors = np.linalg.eigh(hessian / scales / scales[:, None])
    roots, vectors = np.sqrt(values[values > 1e-12]), vectors[:, values > 1e-12]
    columns = np.pad(roots[:, None] * vectors.T * scales, ((0, 1), (0, 0)))
    target = columns @ here - np.append(vectors.T @ (gradient / scales) / roots, -1.0)
    return SparseProblem(columns, target, np.ones(len(here), bool), int(_CHANCE))
