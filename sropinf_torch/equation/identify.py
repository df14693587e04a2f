"""Learning the equation: the weak form proposes terms, shooting settles them, and unseen snapshots judge."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ..errors import InputError, collecting_warnings, warn
from ..model.field_range import FieldRange
from ..model.parameters import ParameterRange
from ..model.reports import warning_entries, warnings_in
from ..model.splits import make_splits
from ..model.validation import Twin, validate
from ..space.axes import SpectralAxis
from ..space.grid import periodic_axes
from ..space.layout import Layout
from ..space.snapshots import Snapshots, without_blanks, working_on
from .candidates import Candidate, candidates, regressions, rival
from .dynamics import Form
from .likelihood import most_likely
from .model import Equation
from .shooting import (
    Segments,
    ShootingFit,
    ShortForecasts,
    excess_error,
    penalised_error,
    refined,
    short_forecasts,
    training_segments,
)
from .sparse import FLOOR
from .terms import MAX_TERMS, Term, Vocabulary, closure
from .training import FEWEST, TrainingData
from .verdict import judge, reject
from .weak import blocks, weak_forms

MAX_POINTS = 2**16  # in one snapshot, all fields together
_STILL = 1e-9  # of the field's size
_TRIES = 4  # candidates to shoot with


def identify(data: Snapshots, terms: Sequence[str] | None = None) -> Equation:
    """Learn the equation u_t = ... that the snapshots obey, as a few terms that commute with shifts.

    Args:
        data: on an even, periodic grid. Its `dudt` is used if it has one.
        terms: those to choose from, as in ["u_xx", "u u_x", "nu u_xxxx"]. Default: derivatives, and products of
            up to three of them.

    The last quarter of each trajectory only validates. Check `report["trusted"]`: where no equation of this kind
    explains the data, that is False, and a warning says so.

    Returns:
        The equation, whose coefficients are in the units of the data's fields, lengths and times.

    Example:
        equation = sr.identify(data, terms=["u_x", "u_xx", "u u_x"])
    """
    if not isinstance(data, Snapshots):
        raise InputError(f"data must be Snapshots, not {type(data).__name__}; use Snapshots(u, t, length=L)")
    if (problem := obstacle(data, terms)) is not None:
        raise InputError(problem)
    words = Vocabulary.of(data)
    library, allowed = (words.library(), None) if terms is None else _listed(words, terms)
    with working_on(data), torch.no_grad(), np.errstate(all="ignore"), collecting_warnings() as notices:
        equation = _learn(data := data if data.is_lazy else without_blanks(data), library, allowed)
        if equation.report["trusted"]:
            # A few coefficients cannot remember the snapshots that they were fitted on, so it is its own twin.
            splits = make_splits(data, equation.parameter_range, True)[0]
            equation.report |= validate([Twin(equation, split) for split in splits], data).entries()
    equation.report |= warning_entries(notices)
    return equation


def obstacle(data: Snapshots, terms: Sequence[str] | None = None) -> str | None:
    """Why no equation can be sought for this data, with the remedy; None if one can."""
    grid = data.grid
    if len(grid.shape) > 2:
        return "an equation is sought in one or two dimensions only; use fit"
    if len(grid.periods) < len(grid.shape) or not all(
        isinstance(axis, SpectralAxis) for _, axis in periodic_axes(grid)
    ):
        return "an equation needs even points that are periodic along every axis, and no spline; use fit"
    if min(grid.shape) < 8 or math.prod(data.store.shape) > MAX_POINTS:
        return (
            f"an equation needs at least 8 points along each axis, and at most {MAX_POINTS:,} values in a snapshot, "
            f"not {data.store.shape}; resample the data, or use fit"
        )
    if max(data.counts) <= FEWEST:
        return f"an equation needs a trajectory of more than {FEWEST} snapshots; add some"
    if terms is None and not Vocabulary.of(data).library():
        return (
            f"{len(data.field_names)} field(s) and {len(data.parameter_names)} parameter(s) allow more than the limit "
            f"of {MAX_TERMS} terms; list the terms to choose from"
        )
    return None


def _learn(data: Snapshots, library: list[Term], allowed: np.ndarray | None) -> Equation:
    training = TrainingData.of(data)
    if not float(training.motion.sum()) > _STILL**2:
        return reject(_equation(data, training, None), "nothing but noise changes in time")
    parts = blocks(training, len(library))
    problems = regressions(training, weak_forms(training, parts, library), library, allowed)

    def judged(candidate: Candidate, other: Candidate | None, forecasts: ShortForecasts) -> Equation:
        equation = _equation(data, training, candidate)
        with collecting_warnings(silent=True) as notices:
            judge(equation, candidate, forecasts, None if other is None else _equation(data, training, other), parts)
        equation.report |= warning_entries(notices)
        return equation

    options, least = candidates(problems, parts)
    equation, trusted = None, None
    if options:
        segments, lag = training_segments(training)
        fit = _best_candidate(segments, options)
        equation = judged(fit.candidate, rival(fit.candidate), short_forecasts(segments, lag, fit))
        trusted = fit.candidate if equation.report["trusted"] else None
    if (found := most_likely(problems, parts, trusted)) is not None:
        likely = judged(*found)
        equation = likely if trusted is None or likely.report["trusted"] else equation
    if equation is None:
        cause = f"no few terms explain its rate of change, and all together leave {least:.0%} of it"
        return reject(_equation(data, training, None), cause)
    equation.field_range = FieldRange.of(equation.layout, data)
    for notice in warnings_in(equation.report):
        warn(notice.code, notice.text)
    return equation


def _best_candidate(segments: Segments, options: list[Candidate]) -> ShootingFit:
    fits = [refined(segments, options[0])]
    for candidate in options[1:_TRIES]:
        best = min(fits, key=lambda fit: penalised_error(segments, fit))
        if excess_error(segments, best.miss) < FLOOR and candidate.size >= best.candidate.size:
            continue
        fits.append(refined(segments, candidate))
    return min(fits, key=lambda fit: penalised_error(segments, fit))


def _listed(words: Vocabulary, names: Sequence[str]) -> tuple[list[Term], np.ndarray]:
    """The terms that the regression needs for these, and (q, term): which it may use."""
    if isinstance(names, str) or not len(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"terms must be a list of texts, such as ['u_xx', 'u u_x']; got {names!r}")
    pairs = [words.parse(name) for name in names]
    terms = closure([term for _, term in pairs])
    allowed = np.zeros((1 + len(words.parameters), len(terms)), bool)
    if allowed.size > MAX_TERMS:
        raise InputError(
            f"these terms make {allowed.size} with the parameters, past the limit of {MAX_TERMS}; list fewer"
        )
    for parameter, term in pairs:
        allowed[parameter, terms.index(term)] = True
    return terms, allowed


def _equation(data: Snapshots, training: TrainingData, candidate: Candidate | None) -> Equation:
    """Without a candidate, u_t = 0."""
    layout, mean = Layout.of(data, training.scales), training.mean
    theta = torch.cat([run.theta for run in training.runs])
    form, forcing = Form([], np.zeros((theta.shape[1], 0, len(mean)), mean.dtype), mean), None
    if candidate is not None:
        form = candidate.regression.form(candidate.unknowns).about(candidate.regression.origin)
        if candidate.forcing is not None:
            forcing = training.spectral.backward(candidate.forcing, data.grid.shape).reshape(layout.shape)
    features = ParameterRange(data.parameter_names, theta[:, 1:].amin(0), theta[:, 1:].amax(0))
    known = training.noise, training.signal_edge, layout.pack(training.landmarks)
    return Equation(layout, features, form, training.time_mean, forcing, *known)
