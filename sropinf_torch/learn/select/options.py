"""The arguments of `fit`, checked."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from ...errors import InputError
from ...limits import MAX_CANDIDATES, MAX_RANK
from ...pde.base import PDE
from ...rom.features import Penalty
from ...tensors import Array, as_tensor, positive
from ..reduce.rank import checked_rank


@dataclass(frozen=True)
class FitOptions:
    """As `fit` describes them, with None for a rank or a penalty that is to be searched."""

    rank: int | float | None
    penalties: list[Penalty] | None
    template: Any
    degree: int | None
    constant: bool
    dependence: str
    smoothing: bool | str
    scales: Array
    offset: Array
    delta: float
    naive_speed: bool
    validate: bool
    symmetries: Any = None
    equation: PDE | None = None  # the teacher, or None to identify one when it is needed
    lessons: bool | str = False  # True for those that validation asks for, or the one to take without asking
    may_turn: bool = True  # whether the search may reduce the phase
    highest_rank: int = MAX_RANK  # that the search may choose

    @classmethod
    def checked(
        cls, *, rank: Any, penalty: Array, smoothing: Any, delta: Any, equation: Any, teach: Any = "auto", **others: Any
    ) -> "FitOptions":
        if not (isinstance(equation, PDE | bool) or _is_auto(equation)):
            raise InputError(f"equation must be auto, true, false or a PDE, got {equation!r:.80}")
        if not (isinstance(smoothing, bool) or smoothing == "auto"):
            raise InputError(f"smoothing must be auto, true or false, got {smoothing!r}")
        options = cls(
            rank=checked_rank(rank, auto=True),
            penalties=_checked_penalties(penalty),
            smoothing=smoothing,
            delta=positive(delta, "delta", zero=True),
            equation=equation if isinstance(equation, PDE) else None,
            **others,
        )
        wanted = options.searches if _is_auto(equation) else equation is not False
        if options.symmetries is None and (options.rank is None or options.penalties is None):
            chooses = isinstance(options.template, str) and options.template in ("auto", "profile")
            options = replace(options, symmetries="auto" if chooses else None)
        return replace(options, lessons=wanted if _is_auto(teach) else teach)

    @property
    def searches(self) -> bool:
        """Whether there is anything for validation to choose."""
        return self.rank is None or self.penalties is None or len(self.penalties) > 1 or self.lessons is True

    @property
    def finds_offset(self) -> bool:
        """A given penalty has the paper's meaning, which is for the field as it is."""
        return _is_auto(self.offset) and self.penalties is None

    @property
    def has_offset(self) -> bool:
        return self.finds_offset or not _is_auto(self.offset)

    @property
    def finds_template(self) -> bool:
        return _is_auto(self.template)

    @property
    def finds_symmetries(self) -> bool:
        return _is_auto(self.symmetries)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _checked_penalties(penalty: Array) -> list[Penalty] | None:
    if isinstance(penalty, str):
        if penalty == "auto":
            return None
        raise InputError(f"penalty must be auto, a number, or a pair (shape, shift); got {penalty!r}")
    rows = as_tensor(penalty, "penalty")
    rows = torch.atleast_2d(rows.expand(2) if rows.ndim == 0 else rows)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3) or not len(rows) or len(rows[:, 2:].unique()) > 1:
        raise InputError(
            "penalty must be (shape, shift) or (shape, shift, amplitude), or a list of those with one amplitude"
        )
    if len(rows) > MAX_CANDIDATES:
        raise InputError(f"{len(rows):,} penalties are past the limit of {MAX_CANDIDATES:,}; search a coarser grid")
    return [
        Penalty(
            *(positive(v, "a penalty", zero=True) for v in row[:2]),
            *(positive(v, "amplitude") for v in row[2:]),
        )
        for row in rows.tolist()
    ]
