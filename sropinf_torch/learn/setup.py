"""What every way of getting a model does first: check the data, and settle the basis and the features."""

from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..limits import MAX_RANK
from ..rom.features import Features
from ..space.layout import Layout
from ..space.snapshots import Snapshots, picked, without_blanks
from ..tensors import Array, whole
from .align import Aligned, align, templates
from .samples import Samples, parameter_rows, project, rounding

_EMPTY = 1e-13  # a mode this weak, against the first, is rounding error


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


def checked_rank(rank: Any, auto: bool = False) -> int | float | None:
    """A number of modes, a share of the energy, or None for "auto" where that is allowed."""
    if auto and isinstance(rank, str) and rank == "auto":
        return None
    if isinstance(rank, Integral) and not isinstance(rank, bool) and 1 <= int(rank) <= MAX_RANK:
        return int(rank)
    if isinstance(rank, Real) and 0 < float(rank) < 1:
        return float(rank)
    raise InputError(
        f"rank must be {'auto, ' if auto else ''}a whole number from 1 to the limit of {MAX_RANK}, "
        f"or a share of the energy such as 0.9999; got {rank!r}"
    )


def held_rank(aligned: Aligned, amplitudes: Tensor) -> int:
    """How many modes the data holds above rounding error."""
    noise = max(_EMPTY * float(amplitudes[0]), rounding(aligned.data, aligned.template.layout))
    return max(1, int((amplitudes > noise).sum()))


def reduce(aligned: Aligned, rank: int | float) -> tuple[Samples, Tensor]:
    """POD by rank or by share of the energy. Also returns the amplitudes of all leading modes."""
    samples, amplitudes = project(aligned, MAX_RANK)
    count = modes_for(rank, samples, amplitudes)
    if isinstance(rank, float) and count > len(amplitudes) == MAX_RANK:
        raise InputError(f"{rank} of the energy needs more than the limit of {MAX_RANK} modes; ask for less")
    if count > (held := held_rank(aligned, amplitudes)):
        warn(f"The rank {count} is above what the data holds, so it is lowered to {held}. Add data, or ask for less.")
    return samples.truncated(min(count, held)), amplitudes


def modes_for(rank: int | float, samples: Samples, amplitudes: Tensor) -> int:
    if isinstance(rank, int):
        return rank
    return int((amplitudes.square().cumsum(0) < rank * samples.energy.mean()).sum()) + 1


def fixed_basis(data: Snapshots, rank: Any, template: Any, scales: Array) -> Samples:
    """Steps 1 and 2 of both algorithms, with nothing to search."""
    count = checked_rank(rank)
    assert count is not None
    return reduce(align(data, templates(data, Layout.of(data, scales), template)[0]), count)[0]


def make_features(data: Snapshots, degree: int, constant: bool, dependence: str) -> Features:
    if whole(degree, "degree") > 3:
        raise InputError(f"degree must be 1, 2 or 3, got {degree}")
    if dependence not in ("affine", "interpolate"):
        raise InputError(f"dependence must be affine or interpolate, got {dependence!r}")
    values, nodes = parameter_rows(data), None
    if dependence == "interpolate":
        if data.parameters is None or data.parameters.ndim == 3:
            raise InputError("interpolation needs constant parameters for each trajectory; set dependence to affine")
        nodes = torch.unique(data.parameters, dim=0)
    features = Features(int(degree), bool(constant), data.parameter_names, values.amin(0), values.amax(0), nodes)
    if not spans(features.affine(values)):
        warn(
            f"The training values of {', '.join(data.parameter_names)} cannot identify how the model depends on "
            "them: one never changes, or they change together. Add trajectories that vary each on its own."
        )
    return features


def spans(theta: Tensor) -> bool:
    """Whether rows of parameter terms tell every term apart."""
    return int(torch.linalg.matrix_rank(theta, rtol=1e-6)) == theta.shape[1]
