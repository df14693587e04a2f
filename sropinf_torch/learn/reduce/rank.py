"""How many modes to keep."""

from typing import Any

from torch import Tensor

from ...errors import InputError, warn
from ...limits import MAX_RANK
from ...schemas import checked
from ...space.snapshots import Snapshots
from ...tensors import Array
from ..fit_options import FitOptions
from .align import Aligned, align
from .samples import Samples, pod
from .survey import survey_of
from .symmetries import symmetry_sets
from .team import Reader
from .templates import candidate_frames

_EMPTY = 1e-13  # a mode this weak, against the first, is rounding error


def held_rank(aligned: Aligned, amplitudes: Tensor) -> int:
    """How many modes the data holds above rounding error."""
    noise = max(_EMPTY * float(amplitudes[0]), aligned.survey.rounding(aligned.template.layout))
    return max(1, int((amplitudes > noise).sum()))


def leading_modes(aligned: Aligned, rank: int | float) -> tuple[Samples, Tensor]:
    """POD by rank or by share of the energy. Also returns the amplitudes of all leading modes."""
    samples, amplitudes = pod(aligned, MAX_RANK)
    count = modes_for(rank, samples, amplitudes)
    if isinstance(rank, float) and count > len(amplitudes) == MAX_RANK:
        raise InputError(f"{rank} of the energy needs more than the limit of {MAX_RANK} modes; ask for less")
    if count > (held := held_rank(aligned, amplitudes)):
        warn(
            "rank_lowered",
            f"The rank {count} is above what the data holds, so it is lowered to {held}. Add data, or ask for less.",
        )
    return samples.truncated(min(count, held)), amplitudes


def modes_for(rank: int | float, samples: Samples, amplitudes: Tensor) -> int:
    if isinstance(rank, int):
        return rank
    return int((amplitudes.square().cumsum(0) < rank * samples.energy.mean()).sum()) + 1


def fixed_basis(data: Snapshots, rank: Any, template: Any, scales: Array, symmetries: Any = None) -> Samples:
    """Align the data and find its modes, with nothing to search. These are steps 1 and 2 of both algorithms."""
    if (count := checked(FitOptions, {"rank": rank}).rank) == "auto":
        raise InputError("the rank must be a number of modes or a share of the energy here; only fit can choose it")
    survey = survey_of(Reader(data))
    sets = symmetry_sets(survey.data, template, symmetries)
    (aligned,) = align(survey, candidate_frames(survey, survey.layout(scales), template, sets)[:1], count)
    return leading_modes(aligned, count)[0]
