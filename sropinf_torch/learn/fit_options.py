"""The options of `fit`, which are also a config's section `model` and its flags. This module is light to import."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..limits import MAX_CANDIDATES, MAX_RANK
from ..numerals import Count, NonNegative, Positive, to_number
from ..schemas import Section, as_list, described


def _plain(value: Any) -> Any:
    """Return arrays and tuples as lists, with every spelt number read."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple | range) else to_number(value)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _rank(value: Any) -> Any:
    """Return "auto", a number of modes, or a share of the energy. 1.0 and 100% could mean either, and are refused."""
    number = _plain(value)
    if number == "auto" or (_is_number(number) and 0 < number < 1):
        return number
    if _is_number(number) and number == int(number) and (1 < number <= MAX_RANK or "1" in (str(number), value)):
        return int(number)
    raise ValueError(
        f"the rank must be auto, a whole number from 1 to the limit of {MAX_RANK}, or a share of the energy such as "
        "0.9999"
    )


def _penalty(value: Any) -> Any:
    if (value := _plain(value)) == "auto":
        return value
    several = isinstance(value, list) and len(value) > 0 and isinstance(value[0], list)
    rows = [as_list(row) for row in value] if several else [value if isinstance(value, list) else [value, value]]
    is_sound = all(len(row) in (2, 3) and all(_is_number(v) and v >= 0 for v in row) and all(row[2:]) for row in rows)
    if not is_sound or len({tuple(row[2:]) for row in rows}) > 1:
        raise ValueError(
            "the penalty must be auto, [shape, shift] with numbers of at least 0 and perhaps an amplitude above 0, or "
            "a list of those with one amplitude"
        )
    if len(rows) > MAX_CANDIDATES:
        raise ValueError(f"that is past the limit of {MAX_CANDIDATES:,} candidates; search a coarser grid")
    return rows if several else rows[0]


def _template(value: Any) -> Any:
    """A field or a list of wavevectors is checked once the grid is known."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 or hasattr(value, "data_vars"):
        return value
    value = value.item() if hasattr(value, "item") else value
    if not (value in ("auto", "none", "first", "profile", None) or (type(value) is int and value != 0)):
        raise ValueError(
            "the template must be auto, none, first, profile, a harmonic such as 1, in 2-D a pair such as "
            "[[1, 0], [0, 1]], or a field"
        )
    return value or "none"


def _symmetries(value: Any) -> Any:
    if (value := _plain(value)) in (None, "auto"):
        return value
    names = [] if value == "none" else value.split(",") if isinstance(value, str) else as_list(value)
    if not all(name in ("x", "y", "z", "phase") for name in names):
        raise ValueError("symmetries must be auto, none, or a list from x, y, z and phase, as in x,phase")
    return names


def _offset(value: Any) -> Any:
    if (value := _plain(value)) == "auto":
        return value
    while isinstance(value, list) and value and all(isinstance(entry, list) for entry in value):
        value = [number for entry in value for number in entry]
    numbers = as_list(value)
    if not numbers or not all(_is_number(abs(n) if isinstance(n, complex) else n) for n in numbers):
        raise ValueError("the offset must be auto, a finite number, or one per field")
    return numbers


def _scales(value: Any) -> Any:
    return None if value is None else as_list(_plain(value))


class FitOptions(Section):
    rank: Annotated[Any, BeforeValidator(_rank)] = described(
        "auto", "the number of modes, a share of the energy, or auto"
    )
    penalty: Annotated[Any, BeforeValidator(_penalty)] = described(
        "auto", "[shape, shift], [shape, shift, amplitude], a list of those to search, or auto"
    )
    template: Annotated[Any, BeforeValidator(_template)] = described(
        "auto",
        "a Fourier harmonic, first (the first snapshot), profile (the mean aligned one), none (no shift), or auto",
    )
    symmetries: Annotated[Any, BeforeValidator(_symmetries)] = described(
        None, "what to remove, from x, y, z and phase; default auto, or the periodic axes if rank and penalty are given"
    )
    degree: Annotated[Count, Field(le=3)] | None = described(
        None, "the polynomial's degree; default 2, or 3 for complex fields"
    )
    constant: bool = described(False, "add a constant term")
    dependence: Literal["affine", "interpolate"] = described("affine", "how the operators depend on the parameters")
    smoothing: Literal["auto"] | bool = described("auto", "smooth in time before differentiating")
    scales: Annotated[tuple[Positive, ...] | None, BeforeValidator(_scales)] = described(
        None, "what each field is divided by; default its RMS about its offset"
    )
    offset: Annotated[Any, BeforeValidator(_offset)] = described(
        "auto", "what is taken from each field first; auto finds it, but takes none if penalty is given"
    )
    delta: NonNegative = described(0.0, "the safeguard: 1 / s becomes s / (s^2 + delta) in the shift's speed")
    validation: bool = described(True, "false scores the search on the data it fits, as the paper does")
    equation: Literal["auto"] | bool = described(
        "auto", "also learn the field's equation; auto does for files, unless rank and penalty are both given"
    )
    terms: Annotated[tuple[str, ...] | None, BeforeValidator(lambda v: v and [*map(str, as_list(v))])] = described(
        None, "the terms that the equation may use, as in 'u_xx,u u_x'"
    )
    teach: Literal["auto", False, "derivatives", "runs"] = described(
        "auto", "what the equation adds to the reduced model's data: auto, false, derivatives or runs"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.equation is False and (self.terms or self.teach not in ("auto", False)):
            raise ValueError("terms and teach need the equation, which is turned off; leave them out")
        return self

    @property
    def penalties(self) -> list[list[float]] | None:
        """The given penalties as rows, or None if they are to be searched."""
        if self.penalty == "auto":
            return None
        return [[*map(float, row)] for row in (self.penalty if isinstance(self.penalty[0], list) else [self.penalty])]

    @property
    def is_automatic(self) -> bool:
        """Whether the rank or the penalty is left open, which leaves the other choices open too."""
        return "auto" in (self.rank, self.penalty)

    @property
    def is_pinned(self) -> bool:
        return not self.is_automatic and len(self.penalties or ()) == 1

    @property
    def may_augment(self) -> bool:
        """Whether validation decides if an equation should add to the data."""
        return self.teach == "auto" and (not self.is_pinned if self.equation == "auto" else bool(self.equation))

    @property
    def searches(self) -> bool:
        return not self.is_pinned or self.may_augment

    @property
    def finds_offset(self) -> bool:
        """A given penalty has the paper's meaning, which is for the field as it is."""
        return self.offset == "auto" and self.penalty == "auto"

    @property
    def has_offset(self) -> bool:
        return self.finds_offset or self.offset != "auto"

    @property
    def finds_template(self) -> bool:
        return isinstance(self.template, str) and self.template == "auto"

    @property
    def finds_symmetries(self) -> bool:
        is_free = isinstance(self.template, str) and self.template in ("auto", "profile")
        return self.symmetries == "auto" or (self.symmetries is None and self.is_automatic and is_free)
