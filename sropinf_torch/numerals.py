"""Numbers as people type them, such as 4/87, 1e-13, pi/2 and 20%. Python, configs and flags share this parser."""

import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from .errors import InputError

_FACTOR = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+(?:e[-+]?\d+)?)?\s*\*?\s*(pi|π)?"
_NUMBER = re.compile(rf"([-+]?)\s*{_FACTOR}\s*(?:/\s*{_FACTOR})?\s*(%)?", re.IGNORECASE)


def to_number(value: Any) -> Any:
    """Return the number that a text spells. Any other value is returned as it is."""
    match = _NUMBER.fullmatch(value.strip().replace("\u2212", "-")) if isinstance(value, str) else None
    if match is None or not any(match.group(2, 3)) or ("/" in value and not any(match.group(4, 5))):
        return value
    top, bottom = (float(digits or 1) * (math.pi if pi else 1) for digits, pi in (match.group(2, 3), match.group(4, 5)))
    if bottom == 0:
        raise InputError(f"{value} divides by zero; correct it")
    return (-top if match[1] == "-" else top) / bottom / (100 if match[6] else 1)


def percent(error: float | None) -> str:
    """Return an error as it is shown to users."""
    return "failed" if error is None or not math.isfinite(error) else f"{100 * error:.3g}%" if error < 10 else ">999%"


def _for_schema(value: Any) -> Any:
    """Pydantic would take true for 1, and it knows no tensors."""
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value.item() if hasattr(value, "item") and math.prod(value.shape) == 1 else to_number(value)


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_for_schema)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_for_schema)]
Count = Annotated[Whole, Field(ge=1)]
