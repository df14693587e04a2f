"""Scattered missing values, before they are filled for good: what the reader sees of them, and says of them."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import warn
from ..space.grid import Grid
from ..space.kriging import Kriging
from ..tensors import evenly
from .messages import printable
from .trajectories import Trajectory

_SNAPSHOTS, _VALUES = 32, 2**17  # the most that are filled only to be looked at
_ROUGH = 0.3  # of the field's variation in space: estimates that err by more are little better than guesses


def _few(u: np.ndarray) -> np.ndarray:
    """Return a few of the snapshots. An infinite value is refused later, with its place."""
    u = u[evenly(len(u), min(_SNAPSHOTS, max(2, _VALUES // u[0].size)))]
    return np.where(np.isinf(u), np.nan, u)


def bridged(u: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Return some of the snapshots (snapshot, field, *space) with their gaps filled, while the grid is not known."""
    if not np.isnan(u).any() or min(u.shape[2:]) < 2:
        return u
    grid = Grid(u.shape[2:], None, x=[np.arange(size) for size in u.shape[2:]], mask=mask)
    return Kriging.on(grid).filled(_few(u))[0]


def gap_notes(sample: Sequence[Trajectory], grid: Grid) -> list[str]:
    """Say how much is missing and how well it can be estimated, and warn if that is poorly."""
    kriging, source = Kriging.on(grid), sample[0].source
    u = np.concatenate([trajectory.read() for trajectory in sample])
    absent = np.isnan(u).reshape(len(u), -1, len(kriging.inside))[..., kriging.inside]
    if not absent.any():
        return []
    u = _few(u[absent.any((1, 2))])
    errors = kriging.filled(u)[1].reshape(u.shape[:2])
    spreads = np.ma.masked_invalid(u.reshape(*u.shape[:2], -1)).var(2).sum(0).filled(0)
    error = math.sqrt((np.nansum(errors**2, 0) / np.where(spreads > 0, spreads, np.inf)).max())
    trials = f"in trials on measured values, the estimates err by {100 * error:.3g}% of the field's variation"
    if error > _ROUGH:
        text = f"the field is too rough or too noisy to fill its gaps well: {trials}. A model learns those errors too."
        warn("rough_filling", printable(f"{source.path}: {text}"))
    return [f"{100 * absent.mean():.3g}% of the values are missing, and are filled but never scored; {trials}"]
