"""Calls to `opinf`: operator inference with no shift. Import it late, since the peer may be missing."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import opinf

ESTIMATORS: dict[str, Callable[[np.ndarray], object]] = {
    "6th-order differences": partial(opinf.ddt.UniformFiniteDifferencer, scheme="ord6"),
    "4th-order differences": partial(opinf.ddt.UniformFiniteDifferencer, scheme="ord4"),
    "2nd-order differences": partial(opinf.ddt.UniformFiniteDifferencer, scheme="ord2"),
    "cubic spline": opinf.ddt.InterpDerivativeEstimator,
}
PENALTIES = np.logspace(-8, 4, 25)  # it squares them


def forecast(u: np.ndarray, t: np.ndarray, rank: int, estimator: str) -> np.ndarray:
    """Fit to the snapshots u (time, point), which cover the start of `t`, and forecast all of `t`.

    The package's own search scores penalties on those snapshots, and drops any that blow up before t[-1].
    The result is NaN if none is left.
    """
    seen, states = t[: len(u)], u.T
    rom = opinf.ROM(
        basis=opinf.basis.PODBasis(num_vectors=rank),
        ddt_estimator=ESTIMATORS[estimator](seen),
        model=opinf.models.ContinuousModel("AH", solver=opinf.lstsq.L2Solver()),
    )
    options = {"method": "LSODA", "rtol": 1e-6, "atol": 1e-9, "events": _escape(states)}
    result = np.full((len(t), len(states)), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # most candidates are expected to fail
        try:
            rom.fit_regselect_continuous(PENALTIES, seen, states, test_time_length=t[-1] - seen[-1], **options)
        except RuntimeError:
            return result
        found = rom.predict(u[0], t, **options).T
    result[: len(found)] = found
    return result


def _escape(states: np.ndarray) -> Callable[..., float]:
    """Stops a solve that has blown up, which would otherwise be charged to the package as time."""
    bound = 100 * np.linalg.norm(states, axis=0).max()

    def event(t: float, y: np.ndarray, *inputs: object) -> float:
        return bound**2 - y.dot(y)

    event.terminal = True
    return event
