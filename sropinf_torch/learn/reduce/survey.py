"""What is learned of the data before it is aligned."""

from typing import Any

from ...errors import InputError, warn
from ...space.snapshots import Snapshots, picked, without_blanks


def checked_data(data: Any, without_flat: bool = False) -> Snapshots:
    """Without blank snapshots. Where an offset is removed, any flat one is as blank as zeros are."""
    if not isinstance(data, Snapshots):
        raise InputError(f"data must be Snapshots, not {type(data).__name__}; use Snapshots(u, t, length=L)")
    return without_blanks(_without_flat(data) if without_flat and data.grid.periods else data)


def _without_flat(data: Snapshots) -> Snapshots:
    values = data.u.flatten(-len(data.grid.shape))
    keep = data.timetable.valid & (values != values[..., :1]).flatten(2).any(2)
    flat = (data.timetable.valid & ~keep).nonzero().tolist()
    if not flat or not bool(keep.any(1).all()):
        return data
    warn(
        f"left out {len(flat)} snapshot(s) that are flat or all zeros and so have no phase, the first in trajectory "
        f"{flat[0][0]} at t = {float(data.timetable.times[tuple(flat[0])]):g}. "
        f"Remove them from the data to silence this."
    )
    return picked(data, range(len(data)), keep)
