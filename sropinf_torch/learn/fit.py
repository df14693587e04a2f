"""Symmetry-reduced operator inference (Algorithm 1), with its choices made by validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, collecting_warnings, warn
from ..limits import MAX_CANDIDATES, MAX_RANK
from ..rom.features import Features, Penalty
from ..rom.model import ReducedModel
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from ..tensors import Array, as_tensor, positive
from . import diagnostics
from .align import Aligned, align, templates
from .ridge import check_regression
from .samples import Samples, Velocities, project
from .search import EXACT, Alone, Rung, Search, Team, tolerance_for
from .setup import checked_data, checked_rank, make_features, modes_for, reduce
from .validation import escape_time, make_splits, rollout_errors

_RETRIES = 12  # candidates to refit before settling for the least bad
_SLACK = 3.0  # how much worse than in validation a refitted or a fallback model may be


def fit(
    data: Snapshots,
    rank: int | float | str = "auto",
    penalty: Array = "auto",
    *,
    template: Any = "auto",
    degree: int | None = None,
    constant: bool = False,
    dependence: str = "affine",
    smoothing: bool | str = "auto",
    scales: Array = None,
    delta: float = 0.0,
    naive_speed: bool = False,
    validate: bool = True,
) -> ReducedModel:
    """Learn a reduced model from snapshots. Whatever is "auto" is chosen by validated rollout error.

    Args:
        rank: the number of modes, or a share of the energy such as 0.9999.
        penalty: (shape, shift) against the mean squared residual, or one number for both. A third number is
            the amplitude that states are divided by first, as in `model.penalty`. A list of such tuples is
            searched.
        template: a Fourier harmonic (in 2-D also a pair of wavevectors), "first" for the first snapshot, a
            field, or "none" for standard OpInf. With rank and penalty both given, "auto" takes the lowest
            harmonic that has a clear phase, without a search.
        degree: of the polynomial, 1 to 3. Default: 2, or 3 for complex fields.
        constant: add a constant term.
        dependence: of the operators on the parameters: "affine", or "interpolate" between one set per value.
        smoothing: whether to smooth in time before differentiating. Unused if the data has `dudt`.
        scales: what each field is divided by. Default: its RMS, when there are several.
        delta: the safeguard of the shift's speed, as in `ReducedModel`.
        naive_speed: take the speed from the shape's velocity (section 3.1), which shows why it must be learned.
        validate: with False, the search scores forecasts of the very data it fits, as the paper does.

    The model's `report` holds the errors, the choices and any warnings, which are also issued.
    """
    return fit_shared(team=Alone(), progress=lambda text: None, **locals())


@dataclass(frozen=True)
class _Fitted:
    model: ReducedModel
    aligned: Aligned
    samples: Samples
    amplitudes: Tensor
    smoothing: bool
    error: float  # of its forecasts of the training data
    messages: list[str]


def fit_shared(
    data: Snapshots,
    team: Team,
    progress: Callable[[str], None],
    *,
    rank: int | float | str,
    penalty: Array,
    template: Any,
    degree: int | None,
    constant: bool,
    dependence: str,
    smoothing: bool | str,
    scales: Array,
    delta: float,
    naive_speed: bool,
    validate: bool,
) -> ReducedModel:
    """`fit`, with the search shared among a team of processes."""
    count, penalties, delta = (
        checked_rank(rank, auto=True),
        _checked_penalties(penalty),
        positive(delta, "delta", True),
    )
    if not (isinstance(smoothing, bool) or smoothing == "auto"):
        raise InputError(f"smoothing must be auto, true or false, got {smoothing!r}")
    with torch.no_grad(), collecting_warnings() as messages:
        data = checked_data(data)
        features = make_features(data, 2 + data.u.is_complex() if degree is None else degree, constant, dependence)
        check_regression(features, sum(data.counts), count if isinstance(count, int) else 1)
        candidates = templates(data, Layout.of(data, scales), template)
        first = align(data, candidates[0])
        options = [smoothing] if isinstance(smoothing, bool) else diagnostics.smoothings(first)
        report: dict[str, Any] = {}
        if count is not None and penalties is not None and len(penalties) == 1:
            fitted = _infer(first, count, penalties[0], features, options[0], delta)
            error, where = fitted.error, "training"
        else:
            if min(data.counts) < 4:
                raise InputError("validation needs 4 snapshots in each trajectory; add more, or give rank and penalty")
            splits, how = make_splits(data, features, validate)
            search = Search(features, splits, delta, penalties, team, progress)
            for candidate in candidates:
                aligned = first if candidate is candidates[0] else align(data, candidate)
                if candidate is not candidates[0] and _same_frame(aligned, first):
                    continue
                modes = _whole_rank(aligned, count)
                for option in options:
                    search.climb(aligned, option, modes)
            rung, fitted = _refit(search.finish(), count, features, delta)
            report = {"validation": how, **_search_report(search, rung, fitted)}
            score = math.inf if report["validation_error"] is None else report["validation_error"]
            error, where = max((score, "validation" if validate else "training"), (fitted.error, "training"))
        for message in fitted.messages:
            warn(message)
        if not fitted.model.shifts and isinstance(template, str) and template == "auto":
            reason = (
                "a model without a shift validates as well"
                if len(candidates) > 1
                else "no harmonic keeps a clear phase"
            )
            warn(
                f"Aligning does not help here: {reason}, so this is standard OpInf. The field stands, moves at "
                "several speeds, or has so few waves that fixed modes hold them. Set template to none to silence "
                "this, or to a harmonic to insist on a shift."
            )
        if naive_speed:
            fitted = _with_naive_speed(fitted)
            error, where = fitted.error, "training"
        _diagnose(fitted, first, error, where)
    model = fitted.model
    model.report = _report(fitted) | report | {"warnings": messages}
    return model


def _infer(
    aligned: Aligned, rank: int | float, penalty: Penalty, features: Features, smoothing: bool, delta: float
) -> _Fitted:
    """Algorithm 1 from the aligned snapshots on, then a forecast of the training data as a check."""
    with collecting_warnings(silent=True) as messages:
        samples, amplitudes = reduce(aligned, rank)
        velocities = Velocities.of(aligned, samples, smoothing)
        regression = velocities.regression(samples.basis, features, penalty.amplitude)
        weights = regression.weights(samples.a.new_tensor([penalty[:2]]))
        model = ReducedModel(samples.basis, features, weights[0], delta)

        ridge = regression.ridge
        if min(penalty[: 1 + bool(model.shifts)]) == 0 and ridge.rank < ridge.count:
            warn(
                f"With no penalty the regression is rank-deficient: {len(samples.a)} samples fix {ridge.rank} of its "
                f"{ridge.count} coefficients, and the smallest solution is taken. Add a penalty or more varied data."
            )
    model.penalty = penalty
    error = _training_error(model, samples)
    model.rtol = tolerance_for(error)
    return _Fitted(model, aligned, samples, amplitudes, smoothing, error, messages)


def _training_error(model: ReducedModel, samples: Samples) -> float:
    split = make_splits(samples.data, model._features, validate=False)[0][0]
    rtol = tolerance_for(samples.projection_error)
    return float(rollout_errors(samples, model._features, model.weights[None], model.delta, split, rtol).mean())


def _same_frame(one: Aligned, other: Aligned) -> bool:
    """Whether two templates' shifts differ by a constant, as they do for a wave that keeps its shape."""
    if one.shift.shape != other.shift.shape:
        return False
    gap = (one.shift - other.shift) / one.template.wavelengths()
    return bool((gap - gap[0]).abs().max() < 1e-3)


def _whole_rank(aligned: Aligned, rank: int | float | None) -> int | None:
    return min(MAX_RANK, modes_for(rank, *project(aligned, MAX_RANK))) if isinstance(rank, float) else rank


def _refit(rungs: list[Rung], rank: int | float | None, features: Features, delta: float) -> tuple[Rung, _Fitted]:
    """Fit the preferred candidate to all the data. More data can unsettle it, and then the next one is tried."""
    # Neighbouring penalties fail together, so the fallbacks are each rung's best and whole decades.
    pairs = [(rung, pair) for rung in rungs for pair in dict.fromkeys([rung.best, *filter(_on_decades, rung.scores)])]
    first, *fallbacks = [(rung.scores[pair], rung, pair) for rung, pair in pairs]
    fallbacks.sort(key=lambda item: item[0])
    tried: list[tuple[float, bool, Rung, _Fitted]] = []
    for score, rung, pair in [first, *fallbacks][:_RETRIES]:
        if any(accurate for _, accurate, _, _ in tried) and score > _SLACK * rungs[0].error + EXACT:
            break
        penalty = Penalty(*pair, rung.amplitude)
        fitted = _infer(rung.aligned, rank or rung.rank, penalty, features, rung.smoothing, delta)
        accurate = fitted.error <= _SLACK * score + EXACT
        if accurate and escape_time(fitted.model, fitted.samples) is None:
            return rung, fitted
        tried.append((max(score, fitted.error), accurate, rung, fitted))
    _, _, rung, fitted = min(tried, key=lambda item: (not item[1], item[0]))
    if math.isfinite(fitted.error):
        diagnostics.warn_if_escaping(escape_time(fitted.model, fitted.samples))
    return rung, fitted


def _on_decades(pair: tuple[float, float]) -> bool:
    return all(value == 0 or abs(math.remainder(math.log10(value), 1)) < 1e-9 for value in pair)


def _diagnose(fitted: _Fitted, first: Aligned, error: float, where: str) -> None:
    if first.template.shifts:
        diagnostics.warn_if_not_periodic(first)
    diagnostics.warn_about_sampling(fitted.aligned, fitted.samples, fitted.smoothing)
    diagnostics.warn_if_singular(fitted.samples)
    diagnostics.warn_if_inaccurate(error, where)


def _with_naive_speed(fitted: _Fitted) -> _Fitted:
    """Equation 25: g is the template's share of the shape's velocity, once that is projected onto the modes."""
    basis = fitted.samples.basis
    shape, shares = fitted.model.weights[..., : basis.rank], basis.layout.dot(basis.modes, basis.template.tangents())
    model = fitted.model._with_weights(torch.cat([shape, shape @ shares], -1))
    return replace(fitted, model=model, error=_training_error(model, fitted.samples))


def _checked_penalties(penalty: Array) -> list[Penalty] | None:
    if isinstance(penalty, str):
        if penalty == "auto":
            return None
        raise InputError(f"penalty must be auto, a number, or a pair (shape, shift); got {penalty!r}")
    rows = as_tensor(penalty, "penalty")
    rows = torch.atleast_2d(rows.expand(2) if rows.ndim == 0 else rows)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3) or not len(rows) or len(rows[:, 2:].unique()) > 1:
        raise InputError(
            "penalty must be (shape, shift) or (shape, shift, amplitude), or a list of those with one amplitude"
        )
    if len(rows) > MAX_CANDIDATES:
        raise InputError(f"{len(rows):,} penalties are past the limit of {MAX_CANDIDATES:,}; search a coarser grid")
    return [
        Penalty(
            *(positive(v, "a penalty", zero=True) for v in row[:2]),
            *(positive(v, "amplitude") for v in row[2:]),
        )
        for row in rows.tolist()
    ]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _report(fitted: _Fitted) -> dict[str, Any]:
    samples = fitted.samples
    speed, travelling = diagnostics.mean_speed(fitted.aligned)
    return {
        "template": fitted.aligned.template.setting,
        "smoothing": fitted.smoothing,
        "travelling": travelling,
        "speed": speed,
        "projection_error": samples.projection_error,
        "training_error": _finite(fitted.error),
        "mode_amplitudes": fitted.amplitudes.tolist(),
    }


def _search_report(search: Search, chosen: Rung, fitted: _Fitted) -> dict[str, Any]:
    assert fitted.model.penalty is not None
    return {
        "validation_error": _finite(chosen.scores[fitted.model.penalty[:2]]),
        "penalty_map": [[*pair, _finite(score)] for pair, score in chosen.scores.items()],
        "ranks": [
            {
                "template": r.aligned.template.setting,
                "smoothing": r.smoothing,
                "rank": r.rank,
                "error": _finite(r.error),
            }
            for r in search.rungs
        ],
    }
