"""Time derivatives from snapshots, by splines through each trajectory's reduced coordinates.

These are a few columns per trajectory, so the work is SciPy's, on the host.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import solveh_banded

DEGREE = 7
_ORDER = 6  # of the differences that smoothing penalises


def differentiate(t: np.ndarray, values: np.ndarray, degree: int = DEGREE) -> np.ndarray:
    """The slopes of the interpolating spline through `values` (time, column)."""
    if not values.size:
        return values
    s = (t - t[0]) / (t[-1] - t[0])
    return make_interp_spline(s, values, k=min(degree, len(t) - 1))(s, 1) / (t[-1] - t[0])


def smooth(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and slopes of a penalised spline, each column smoothed as generalised cross-validation asks."""
    if not values.size or len(t) < 2 * DEGREE:
        return values, differentiate(t, values)
    s = (t - t[0]) / (t[-1] - t[0])
    cells = len(t) - 1
    knots = np.arange(-DEGREE, cells + DEGREE + 1) / cells
    design = BSpline.design_matrix(s, knots, DEGREE, extrapolate=True)
    best = np.full(values.shape[1], np.inf)
    chosen = np.zeros((design.shape[1], values.shape[1]))
    for coefficients, freedom in _smoothings(design, values):
        # The factor 1.4 guards against cross-validation's habit of smoothing too little.
        score = np.square(design @ coefficients - values).sum(0) / max(len(t) - 1.4 * freedom, 1e-9) ** 2
        chosen[:, score < best] = coefficients[:, score < best]
        best = np.minimum(score, best)
    spline = BSpline(knots, chosen, DEGREE)
    return spline(s), spline(s, 1) / (t[-1] - t[0])


def _smoothings(design: sparse.csr_array, values: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Spline coefficients and their degrees of freedom, from the lightest smoothing to the heaviest."""
    rows, size = design.shape
    differences = sparse.eye_array(size, format="csr")
    for _ in range(_ORDER):
        differences = differences[1:] - differences[:-1]

    def bands(matrix: sparse.csr_array) -> np.ndarray:
        return np.stack([np.pad(matrix.diagonal(k), (0, k)) for k in range(DEGREE + 1)])

    fit, roughness = bands(design.T @ design), bands(differences.T @ differences)
    # The smoother's trace, from its response to each frequency: exact in the interior of even times.
    angles = np.linspace(0, np.pi, 2001)
    gain = np.sinc(angles / (2 * np.pi)) ** (2 * DEGREE + 2)
    for weight in 10.0 ** np.arange(-3, 9.1, 0.25):
        freedom = _ORDER / 2 + rows * np.mean(
            gain / (gain + weight * (2 * np.sin(angles / 2)) ** (2 * _ORDER))
        )
        mean = values.mean(0)
        yield mean + solveh_banded(fit + weight * roughness, design.T @ (values - mean), lower=True), freedom
