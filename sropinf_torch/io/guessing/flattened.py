"""Time derivatives that are stored in another shape than their field, as regression codes flatten them."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from ...limits import MAX_VALUES
from ..contents import Variable
from .axes import Axes


def unflattened(derivative: Variable, field: Variable, axes: Axes) -> Variable | None:
    """Return the derivative in the field's shape, if one order of its values clearly suits the field."""
    if derivative.shape == field.shape:
        return derivative
    if derivative.size != field.size or field.size > MAX_VALUES or "t" not in axes or field.shape[axes["t"]] < 2:
        return None
    u, flat = np.nan_to_num(field.read()) * 1.0, derivative.read().ravel()
    long = [axis for axis, size in enumerate(u.shape) if size > 1]
    orders = [
        flat.reshape([u.shape[axis] for axis in order]).transpose(np.argsort(order)).reshape(u.shape)
        for order in permutations(long)
    ]
    # Where snapshots are too far apart for differences, a wave still changes fastest where it is steepest.
    change, steepness = np.gradient(u, axis=axes["t"]), np.abs(np.gradient(u, axis=axes["x"]))
    for guide, measure in ((change, np.asarray), (steepness, np.abs)):
        misfits = np.array([1 - _correlation(measure(np.nan_to_num(values)), guide) for values in orders])
        best, second = np.sort(misfits)[:2]
        if best < 0.5 * second and best < 0.5:
            return replace(field, name=derivative.name, fetch=orders[misfits.argmin()].__getitem__)
    return None


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(np.vdot(first, second).real / (np.linalg.norm(first) * np.linalg.norm(second) or 1))
