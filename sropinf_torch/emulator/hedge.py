"""How an emulator's forecast gives way to persistence and to the mean at the leads where those did better.

    forecast = mean + a (recurrence - mean) + b (start - mean) + c (the part of the start that the basis misses)

The shares a, b and c depend on the lead. Where the recurrence is far better than both, a is 1 and b is 0.
"""

import math
from collections.abc import Iterable
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ..tensors import to_numpy

_SHARES = np.array([s for s in product(np.linspace(0, 1, 21), repeat=3) if max(s[0], s[2]) + s[1] < 1.001])
# These compare squared errors.
_KEPT = 0.5  # of the best shares' gain over the better baseline
_WORTHWHILE = 1.01  # A term must gain this much to have any share.
_LUCK = 0.5  # One forecast may gain this share by chance, and several gain that much less.
_ROUNDING = 1e-14  # of the truth; inner products cannot tell smaller ones apart
FADING = (0.5, 0.75)  # the shares of the way to a recurrence's running away between which it gives way
WHOLE = [[0.0, 1.0, 0.0, 0.0]]  # the table that leaves the recurrence as it is


def fitted_table(samples: Iterable[tuple[np.ndarray, Tensor]], span: float) -> tuple[list[list[float]], float]:
    """Return rows (lead in steps, a, b, c), for the start and for each octave of leads, and the mean log error.

    Args:
        samples: the leads of one forecast each, and the inner products (lead, 4, 4) of the three terms and the truth.
        span: the steps in the data that scored them, if the recurrence must prove its gains to be more than luck.
    """
    leads, grams = map(np.concatenate, zip(*((steps, to_numpy(gram)) for steps, gram in samples), strict=True))
    octaves, rows = np.log2(leads.clip(min=1) + 0.25).astype(int), [[0.0, 1.0, 0.0, 1.0]]
    shares, errors = _SHARES, []
    for octave in np.unique(octaves):
        gram, lead = grams[octaves == octave].sum(0), math.exp(np.log(leads[octaves == octave]).mean())
        if rows[-1][1] and not np.isfinite(gram).all():  # The recurrence must give way before its first failure.
            shares = shares[shares[:, 0] == 0]
            lead = max(rows[-1][0] + 0.5, leads[~np.isfinite(grams).all((1, 2))].min() - 1)
        gram = np.nan_to_num(gram, nan=0, posinf=0, neginf=0)
        best, error = _best_shares(gram, shares, lead / span)
        rows.append([float(lead), *best])
        errors.append(error)
        # Skill that is lost does not come back, for the recurrence or for persistence.
        mean, persistence = _errors(gram, np.array([[0, 0, 0], [0, 1, 0]]))
        shares = shares[(shares[:, 0] <= best[0]) & ((shares[:, 1] == 0) | (persistence < mean))]
    return rows, float(np.log(errors).mean())


def _errors(gram: np.ndarray, shares: np.ndarray) -> np.ndarray:
    misses = np.concatenate([shares, -np.ones((len(shares), 1))], 1)
    return ((misses @ gram) * misses).sum(1)


def _best_shares(gram: np.ndarray, shares: np.ndarray, doubt: float) -> tuple[list[float], float]:
    """Return the choice among `shares`, and the least squared error of any. 1 / `doubt` forecasts were independent."""
    found = _errors(gram, shares)
    baseline = found[~shares[:, [0, 2]].any(1) & np.isin(shares[:, 1], (0, 1))].min()
    least = max(found.min(), _ROUNDING * gram[-1, -1], math.ulp(0))
    # The final model is better than its twins, so it gets the largest share that keeps enough of the gain.
    limit = min(baseline - _KEPT * (baseline - least), baseline * (1 - _LUCK * doubt))
    fair = shares[:, 0] == shares[found < limit, 0].max(initial=0)
    return shares[fair][np.argmax(found[fair] <= _WORTHWHILE * max(found[fair].min(), least))].tolist(), least


def faded(table: list[list[float]], escape: float | None) -> list[list[float]]:
    """Return the table in which a recurrence that runs away at this step has given way to the mean before."""
    if escape is None or reach(table) <= FADING[0] * escape:
        return table
    begin, end = (share * escape for share in FADING)
    shares = shares_at(table, torch.tensor(begin, device="cpu")).tolist()
    return [*(row for row in table if row[0] < begin), [begin, *shares], [end, 0.0, *shares[1:]]]


def reach(table: list[list[float]]) -> float:
    """Return the lead, in steps, from which the recurrence need not be followed."""
    return next((math.floor(lead) for lead, share, _, _ in table if share == 0), math.inf)


def shares_at(table: list[list[float]], steps: Tensor) -> Tensor:
    """Return (..., 3): a, b and c at these leads. Past the last row they stay as they are there."""
    leads, *columns = np.array(table).T
    places = np.log1p(to_numpy(steps))
    return torch.as_tensor(np.stack([np.interp(places, np.log1p(leads), c) for c in columns], -1), device=steps.device)
