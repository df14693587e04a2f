"""The overrides of everything the readers guess. Light to import, since `--help` is built from it."""

import math
from numbers import Real
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, field_validator

from ..numerals import Count, Number, Positive, to_number
from ..schemas import checked
from .names import ROLES, SPACE, role_named

Names: TypeAlias = tuple[str, ...]
Range: TypeAlias = tuple[Number | None, Number | None]
Choice: TypeAlias = Literal["auto"] | bool

PERIOD_OR_NULL = "the period (or null if the axis has ends)"
DELIMITERS = {"semicolon": ";", "tab": "\t", "bar": "|", "comma": ",", "space": " "}


def _option(description: str, default: Any = None) -> Any:
    return Field(default=default, description=description)


class ReadOptions(BaseModel):
    """How to read snapshot files. A list may also be written with commas, as in `u,v`."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    field: Names | None = _option("the variable that holds the field, or several, as in u,v")
    x: str | None = _option("the variable that holds the coordinates of the first space axis")
    y: str | None = _option("the variable that holds the coordinates of the second space axis")
    z: str | None = _option("the variable that holds the coordinates of the third space axis")
    t: str | None = _option("the variable that holds the times")
    axes: Names | None = _option("the order of the field's axes, from trajectory, t, field, x, y and z, as in x,t")
    stacked: Count | Names | None = _option("how many fields lie end to end along x in one array, or their names")
    join: Choice = _option("whether files whose times continue one another are one run: auto, true or false", "auto")
    # None leaves the choice to the reader, and (None,) makes every axis bounded.
    length: Positive | tuple[Positive | None, ...] | None = _option(
        "the period, as in 22 or 2pi, or null for a bounded axis; in 2-D and 3-D one per axis"
    )
    dt: Positive | None = _option("the time between snapshots, in place of the file's times")
    window: tuple[Number | str | None, Number | str | None] | None = _option(
        "the first and last time or date to take, as in 250,500; null leaves an end open"
    )
    stride: int | None = _option("take every n-th snapshot; negative for a file that has the latest first")
    x_range: Range | None = _option("the part of the first space axis to take, as in 0,80; a part is bounded")
    y_range: Range | None = _option("the part of the second space axis to take")
    z_range: Range | None = _option("the part of the third space axis to take")
    dudt: Names | None = _option("the variables that hold time derivatives, one per field; false for none")
    parameters: tuple[Number, ...] | tuple[tuple[Number, ...], ...] | Names | None = _option(
        "the variables that hold parameters, or their values, one entry per file or trajectory"
    )
    inputs: Names | None = _option("the variables that hold input signals, sampled at the times")
    weights: str | None = _option("the variable that holds the quadrature weights of a bounded axis, or one for each")
    endpoint: Choice | Annotated[tuple[Choice, ...], Field(min_length=2, max_length=3)] = _option(
        "whether the last point repeats the first: auto, true or false; or one per axis", "auto"
    )
    spline: bool | None = _option("shift with cubic splines, not Fourier series, on even points too")
    imaginary: Literal["auto", "keep", "drop"] = _option(
        "what becomes of an imaginary part: auto (dropped if it is round-off), keep or drop", "auto"
    )
    gaps: Literal["refuse", "fill"] = _option(
        "what becomes of scattered missing values: refuse, or fill, after which they are never scored", "refuse"
    )
    lazy: Choice = _option("read the files a block at a time: true, false or auto, which is past 256 MB", "auto")
    delimiter: Literal["comma", "semicolon", "tab", "space", "bar"] | None = _option(
        "text: what separates cells: comma, semicolon, tab, space or bar"
    )
    decimal: Literal["point", "comma"] | None = _option("text: the decimal mark, point or comma")
    encoding: str | None = _option("text: the encoding of a file with no byte-order mark, as in cp1251")
    border: Literal["auto", "row", "column", "both", "none"] = _option(
        "text: whether a matrix has coordinates in its first row, column, both or none", "auto"
    )

    @field_validator("field", "dudt", "inputs", mode="before")
    @classmethod
    def _names(cls, value: Any) -> Any:
        return () if value is False else _listed(value)

    @field_validator("stacked", mode="before")
    @classmethod
    def _stacked(cls, value: Any) -> Any:
        if value is None or isinstance(value := to_number(value), Real):
            if value is not None and (isinstance(value, bool) or value < 1 or value % 1):
                raise ValueError("give the number of fields, or their names")
            return value
        if len(set(names := _listed(value))) < len(names) or not all(names):
            raise ValueError("give each field a name of its own")
        return names

    @field_validator("axes", mode="before")
    @classmethod
    def _axes(cls, value: Any) -> Any:
        if value is None:
            return None
        roles = [role_named(str(name)) for name in _listed(value)]
        if not set(roles) <= set(ROLES) or len(set(roles)) < len(roles) or "x" not in roles:
            raise ValueError("name each axis once, from trajectory, t, field, x, y and z, and include x")
        return ["y" if role == "z" and "y" not in roles else role for role in roles]

    @field_validator("length", mode="before")
    @classmethod
    def _length(cls, value: Any) -> Any:
        if value is None:
            return None
        periods = [_number(entry) for entry in _listed(value)]
        if len(periods) not in (1, 2, 3):
            raise ValueError("give a period for each of up to three axes, with null for a bounded axis")
        return periods[0] if len(periods) == 1 and periods[0] is not None else periods

    @field_validator("window", "x_range", "y_range", "z_range", mode="before")
    @classmethod
    def _ends(cls, value: Any) -> Any:
        if value is None:
            return None
        ends = [_number(end) for end in ([value.start, value.stop] if isinstance(value, slice) else _listed(value))]
        if len(ends) != 2:
            raise ValueError("give both ends, as in 10,20, with null for an open one")
        return ends

    @field_validator("stride", mode="before")
    @classmethod
    def _stride(cls, value: Any) -> Any:
        if (value := to_number(value)) == 0:
            raise ValueError("give a whole number other than 0")
        return value

    @field_validator("parameters", mode="before")
    @classmethod
    def _parameters(cls, value: Any) -> Any:
        if value is None or value is False:
            return None if value is None else ()
        entries = [to_number(entry.item() if getattr(entry, "ndim", 1) == 0 else entry) for entry in _listed(value)]
        if any(isinstance(entry, Real) and not math.isfinite(entry) for entry in entries):
            raise ValueError("give finite numbers")
        if any(all(isinstance(entry, kind) for entry in entries) for kind in (str, Real)):
            return entries
        rows = [_listed(entry) for entry in entries]
        if any(row is None or len(row) != len(rows[0]) for row in rows):
            raise ValueError("give names, or the same number of values in every entry")
        return rows

    @field_validator("endpoint", mode="before")
    @classmethod
    def _endpoint(cls, value: Any) -> Any:
        return _listed(value) if isinstance(value, str) and "," in value else value

    @field_validator("delimiter", "decimal", mode="before")
    @classmethod
    def _mark(cls, value: Any) -> Any:
        words = {mark: word for word, mark in DELIMITERS.items()} | {".": "point"}
        return words.get(value, value) if isinstance(value, str) else value

    @property
    def weight_names(self) -> list[str]:
        return _listed(self.weights) if self.weights else []

    def along(self, name: str, role: str) -> Any:
        """Return an option's value for a space axis, where it may have one for each."""
        value = getattr(self, name)
        return value[SPACE.index(role) % len(value)] if isinstance(value, tuple) else value


def parse_options(values: dict[str, Any]) -> ReadOptions:
    return checked(ReadOptions, values, option)


def option(name: str) -> str:
    """Spell an option's name as messages give it, for Python and the command line alike."""
    return f"{name} (--{name.replace('_', '-')})"


def remedy_for_gaps() -> str:
    return f"set {option('gaps')} to fill, which estimates such values and never scores them, or remove that snapshot"


def _listed(value: Any) -> Any:
    if hasattr(value, "tolist"):
        dated = getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m")  # tolist would give nanoseconds
        value = (value.astype(str) if dated else value).tolist()
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return value if value is None or isinstance(value, list | tuple) else [value]


def _number(value: Any) -> Any:
    """Return a number, None for null or an empty entry, and text for anything else, such as a date."""
    text = str(float(value) if hasattr(value, "requires_grad") else value).strip()
    return None if text.lower() in ("null", "none", "") else to_number(text)
