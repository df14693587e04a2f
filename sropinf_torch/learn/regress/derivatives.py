"""Time derivatives from snapshots, by splines through each trajectory's reduced coordinates.

These are a few columns per trajectory, so the work is SciPy's, on the host.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import solveh_banded

DEGREE = 7
_ORDER = 6  # of the differences that smoothing penalises
_STRENGTHS = 10.0 ** np.arange(-3, 9.1, 0.25)
_COMB = 64
_LEADING = 4  # columns whose smoothing stands for all


def differentiate(t: np.ndarray, values: np.ndarray, degree: int = DEGREE) -> np.ndarray:
    """The slopes of the interpolating spline through `values` (time, column)."""
    if not values.size:
        return values
    s = (t - t[0]) / (t[-1] - t[0])
    return make_interp_spline(s, values, k=min(degree, len(t) - 1))(s, 1) / (t[-1] - t[0])


def estimate(t: np.ndarray, values: np.ndarray, smoothing: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, their slopes, and how far each time's slopes deserve trust, from 0 to 1.

    Near the ends a spline leans on one side, and amplifies errors in the data up to fifty times more.
    """
    # Impulses far enough apart not to interfere show that amplification.
    impulses = (np.arange(len(t))[:, None] % _COMB == np.arange(min(_COMB, len(t)))).astype(float)
    if smoothing and len(t) >= 2 * DEGREE:
        smoother = _Smoother(t)
        strengths = smoother.best_strengths(values)
        fits = {strength: smoother(values[:, strengths == strength], strength) for strength in set(strengths)}
        values, slopes = np.empty_like(values), np.empty_like(values)
        for strength, fit in fits.items():
            values[:, strengths == strength], slopes[:, strengths == strength] = fit
        response = smoother(impulses, float(np.median(strengths[:_LEADING])))[1]
    else:
        slopes, response = differentiate(t, values), differentiate(t, impulses)
    # Where the samples are dense, the slopes' error falls faster than the amplification rises.
    gain = np.linalg.norm(response, axis=1) * np.gradient(t)
    return values, slopes, np.minimum(1.0, np.median(gain) / gain)


class _Smoother:
    """Penalised splines with even knots, one per snapshot."""

    def __init__(self, t: np.ndarray) -> None:
        self.span, cells = t[-1] - t[0], len(t) - 1
        self.s = (t - t[0]) / self.span
        self.knots = np.arange(-DEGREE, cells + DEGREE + 1) / cells
        self.design = BSpline.design_matrix(self.s, self.knots, DEGREE, extrapolate=True)
        differences = sparse.eye_array(self.design.shape[1], format="csr")
        for _ in range(_ORDER):
            differences = differences[1:] - differences[:-1]
        self.fit, self.roughness = _bands(self.design.T @ self.design), _bands(differences.T @ differences)

    def __call__(self, values: np.ndarray, strength: float) -> tuple[np.ndarray, np.ndarray]:
        mean = values.mean(0)
        spline = BSpline(self.knots, mean + self._solve(self.design.T @ (values - mean), strength), DEGREE)
        return spline(self.s), spline(self.s, 1) / self.span

    def best_strengths(self, values: np.ndarray) -> np.ndarray:
        """For each column, the strength that generalised cross-validation prefers."""
        rows, centred = len(values), values - values.mean(0)
        loads, scores = self.design.T @ centred, []
        for strength, response in zip(_STRENGTHS, _mean_responses(), strict=True):
            miss = np.square(self.design @ self._solve(loads, strength) - centred).sum(0)
            # The factor 1.4 guards against cross-validation's habit of smoothing too little.
            scores.append(miss / max(rows - 1.4 * (_ORDER / 2 + rows * response), 1e-9) ** 2)
        return _STRENGTHS[np.argmin(scores, axis=0)]

    def _solve(self, loads: np.ndarray, strength: float) -> np.ndarray:
        return solveh_banded(self.fit + strength * self.roughness, loads, lower=True)


@cache
def _mean_responses() -> np.ndarray:
    """Return each strength's mean response over the frequencies: its trace per row, in the interior of even times."""
    angles = np.linspace(0, np.pi, 2001)
    gain = np.sinc(angles / (2 * np.pi)) ** (2 * DEGREE + 2)
    return (gain / (gain + _STRENGTHS[:, None] * (2 * np.sin(angles / 2)) ** (2 * _ORDER))).mean(1)


def _bands(matrix: sparse.csr_array) -> np.ndarray:
    return np.stack([np.pad(matrix.diagonal(k), (0, k)) for k in range(DEGREE + 1)])
