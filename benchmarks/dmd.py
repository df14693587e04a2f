"""PyDMD's optimised DMD as a forecaster, with its settings chosen by validation."""

import warnings
from contextlib import redirect_stdout
from itertools import product

import numpy as np

RANKS, DELAYS, CONSTRAINTS = (4, 8, 16), (1, 8), (None, {"stable"})
FITTED = 0.7  # of the record; the rest chooses the settings
_COORDINATES = 32  # The data is first projected on this many POD modes, since delays multiply its size.


def continued(u: np.ndarray, t: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the forecast (later, ...) of a record u (time, ...), and its settings in words."""
    rows, mean = u.reshape(len(u), -1), u.mean(0).ravel()
    modes = np.linalg.svd(rows - mean, full_matrices=False)[2][:_COORDINATES]
    a, cut = (rows - mean) @ modes.T, round(FITTED * len(t))
    t, later = ((values - t[0]) / (t[-1] - t[0]) for values in (t, later))

    def error(setting: tuple) -> float:
        return float(
            np.nan_to_num(np.linalg.norm(_forecast(a[:cut], t[:cut], t[cut:], *setting) - a[cut:]), nan=np.inf)
        )

    rank, delays, constraints = best = min(product(RANKS, DELAYS, CONSTRAINTS), key=error)
    words = f"rank {rank}" + f", {delays} delays" * (delays > 1) + ", stable" * bool(constraints)
    return (mean + _forecast(a, t, later, *best) @ modes).reshape(len(later), *u.shape[1:]), words


def _forecast(
    a: np.ndarray, t: np.ndarray, later: np.ndarray, rank: int, delays: int, constraints: set | None
) -> np.ndarray:
    from pydmd import BOPDMD

    count = len(a) - delays + 1
    try:
        # An overflow must stop the fit, since LAPACK may never return from a matrix of NaN.
        with warnings.catch_warnings(action="ignore"), np.errstate(over="raise"), redirect_stdout(None):
            delayed = np.hstack([a[lag : lag + count] for lag in range(delays)])
            model = BOPDMD(svd_rank=min(rank, count - 1), eig_constraints=constraints).fit(delayed.T, t[:count])
            return model.forecast(later).real.T[:, : a.shape[1]]
    except (
        ValueError,
        IndexError,
        FloatingPointError,
        np.linalg.LinAlgError,
    ):  # There are too few snapshots, or its solver broke down.
        return np.full((len(later), a.shape[1]), np.nan)
