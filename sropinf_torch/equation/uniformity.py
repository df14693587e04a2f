"""Whether coefficients that vary in space explain the data as well as a candidate's constant ones, or better.

Over one run, a varying coefficient times the field's lasting shape looks like a steady forcing. The weak form is
therefore fitted again at some points, each with coefficients of its own.
"""

from itertools import combinations, combinations_with_replacement
from typing import Literal

import numpy as np
import torch

from ..tensors import evenly, to_numpy
from .candidates import Candidate
from .dynamics import Products, is_linear
from .sparse import FLOOR
from .terms import Factor, Term
from .weak import WIDTHS, Block

Finding = Literal["false_forcing", "doubtful_forcing", "varying_coefficients"]
_Column = tuple[int, Term]  # a parameter, counted from 1, times a term

_POINTS = 128
_EXACT = 1e-3  # a short error that leaves too little for other terms to explain
_WINDOWS_PER_TERM = 2  # with fewer, a point's own coefficients would fit anything
_AS_WELL, _FAR_BETTER = 1.2, 0.3  # the residual with varying coefficients, over that with constant ones


def nonuniformity(candidate: Candidate, parts: list[Block], short_error: float) -> Finding | None:
    """Return the gravest finding of any field, or None if the data bears out the constant coefficients."""
    if short_error <= _EXACT and candidate.forcing is None:
        return None
    found = {_finding(candidate, parts, field, short_error) for field in range(len(candidate.unknowns))}
    order: tuple[Finding, ...] = ("false_forcing", "doubtful_forcing", "varying_coefficients")
    return next((finding for finding in order if finding in found), None)


def _finding(candidate: Candidate, parts: list[Block], field: int, short_error: float) -> Finding | None:
    regression = candidate.regression
    is_forced = candidate.forcing is not None and bool(candidate.forcing[field].flatten()[1:].any())
    coefficients = regression.form(candidate.unknowns).coefficients[..., field]
    used = [(q, regression.terms[j]) for q, j in np.argwhere(coefficients).tolist() if regression.terms[j]]
    groups = _groups(used, field, len(regression.training.spectral.shape))
    names = list(dict.fromkeys(column for group in groups for column in group))
    widths = [regression.weak.width, *(width for width in WIDTHS[::-1] if width < regression.weak.width)]
    tables = (_pointwise(candidate, parts, field, names, width) for width in widths)
    table = next((table for table in tables if table.shape[1] >= _WINDOWS_PER_TERM * (len(names) + 1)), None)
    if table is None:
        return "doubtful_forcing" if is_forced else None
    terms, one = list(range(len(names))), [len(names)]
    constant = _residual(table, one * is_forced)
    # Free coefficients also absorb the weak form's own errors, from noise or coarse sampling, which forecasts lack.
    far_better = _FAR_BETTER * constant * (short_error > max(_EXACT, _FAR_BETTER * constant))
    if not is_forced:
        return "varying_coefficients" if _residual(table, terms) < far_better else None
    if (unforced := _residual(table, terms)) < far_better:
        return "false_forcing"
    # With noise, many free coefficients could mimic a true forcing. So they must do better, or one alone as well.
    alone = min(_residual(table, [names.index(column) for column in group]) for group in groups)
    if alone < _AS_WELL * constant or _AS_WELL * unforced < constant:
        return "doubtful_forcing"
    return "varying_coefficients" if _residual(table, terms + one) < far_better else None


def _groups(used: list[_Column], field: int, dims: int) -> list[list[_Column]]:
    """Return for each coefficient that may vary the columns that it brings, as (K u_x)_x is K u_xx + K_x u_x.

    Growth, transport and diffusion are among them even if unused, since their means may be zero.
    """
    along = [axes for order in range(3) for axes in combinations_with_replacement(range(dims), order)]
    basic: list[_Column] = [(0, (Factor(False, len(axes), axes, field, False),)) for axes in along]
    groups = []
    for q, term in dict.fromkeys([*used, *basic]):
        axes = term[0].along if is_linear(term) and not term[0].potential else ()
        lower = dict.fromkeys(some for order in range(1, len(axes)) for some in combinations(axes, order))
        groups.append([(q, term), *((q, (term[0]._replace(order=len(some), along=some),)) for some in lower)])
    return groups


def _pointwise(candidate: Candidate, parts: list[Block], field: int, names: list[_Column], width: int) -> np.ndarray:
    """Return (point, window, column): the window averages of the named columns, then 1, then the field's rate."""
    regression, training = candidate.regression, candidate.regression.training
    spectral, rows = training.spectral, []
    products = Products(spectral, [term for _, term in names])
    shift = torch.as_tensor(training.mean - regression.origin, device=training.band.device)
    shift = shift.reshape(-1, *[1] * len(spectral.shape)) * (spectral.harmonics == 0).all(0)
    for part in parts:
        term = products(part.u + shift)
        spectra = torch.stack([spectral.to_spectrum(term(j)) * training.band for j in range(len(names))], 1)
        theta = part.theta[:, [q for q, _ in names]].reshape(*spectra.shape[:2], *[1] * len(spectral.shape))
        averages, rates = part.averaged(width, theta * spectra)
        values = spectral.backward(torch.cat([averages, rates[:, field, None]], 1)).flatten(2)
        rows.append(values[..., evenly(values.shape[2], _POINTS)])
    table = np.insert(to_numpy(torch.cat(rows).permute(2, 0, 1)), len(names), 1.0, 2)
    return np.asarray(table / (np.linalg.norm(table, axis=(0, 1)) + 1e-300))


def _residual(table: np.ndarray, varying: list[int]) -> float:
    """Return the relative residual, per degree of freedom, when these columns have a coefficient at each point."""
    if varying:
        own = table[..., varying]
        table = np.delete(table - own @ (np.linalg.pinv(own, rcond=1e-10) @ table), varying, 2)
    shared, rates = np.concatenate(table[..., :-1]), table[..., -1].ravel()
    left = rates - shared @ np.linalg.lstsq(shared, rates, rcond=1e-10)[0]
    return float(np.linalg.norm(left) / np.sqrt(1 - len(varying) / table.shape[1])) + FLOOR
