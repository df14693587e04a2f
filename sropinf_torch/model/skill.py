"""How a model's errors grow with the lead time, which is the time since the start of a forecast."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..numerals import to_number

LEVELS = (0.0, 0.25, 0.5, 0.68, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999)  # of the quantiles kept; the others are interpolated
AS_THE_MEAN = 0.8  # From this share of the time mean's error on, a model hardly beats that mean.
_AS_PERSISTENCE = 1.1  # Up to this multiple of the error of repeating the start, a forecast is no worse than that.
_DIGITS = 4
NEVER_VALIDATED = (
    "this model has no errors by lead time to make a band from, as it was never validated or an earlier release "
    "saved it; learn it again, with rank or penalty left to auto"
)


@dataclass(frozen=True)
class Skill:
    """What forecasts of unseen snapshots showed. Errors are RMS values relative to the fluctuation, by lead."""

    leads: np.ndarray  # (lead,), in the data's unit of time
    errors: np.ndarray  # (lead,), and infinite where a forecast failed
    persistence: np.ndarray  # (lead,): the errors of repeating the start
    mean: np.ndarray  # (lead,): those of the time mean
    quantiles: np.ndarray  # (level, lead, field): of the error at a point, in the fields' units
    unskilled: np.ndarray  # (level, field): those of the difference between two unrelated snapshots

    def as_json(self) -> dict[str, Any]:
        plain = np.frompyfunc(lambda value: float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None, 1, 1)
        return {name: plain(values).tolist() for name, values in vars(self).items()} | {"leads": self.leads.tolist()}

    def curves(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("leads", "errors", "persistence", "mean")}

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Self:
        return cls(
            *(np.nan_to_num(np.array(entry[part.name], float), nan=math.inf, posinf=math.inf) for part in fields(cls))
        )

    def lasts(self, share: float = AS_THE_MEAN) -> float:
        """Return the lead up to which forecasts err by less than this share of the time mean's error."""
        holds = np.logical_and.accumulate(self.errors < share * self.mean)
        return float(self.leads[holds].max(initial=0))

    @property
    def horizon(self) -> float:
        """The lead up to which forecasts clearly beat the time mean, if by then they are as good as persistence."""
        useful = (self.leads <= self.lasts()) & (self.errors <= _AS_PERSISTENCE * self.persistence)
        return float(self.leads[useful].max(initial=0))

    @property
    def limit_in_words(self) -> str:
        return (
            f"Validation reached a lead time of {self.leads[-1]:.4g}. Beyond that nothing is known of the error, and "
            "the band is as wide as the data's own variation. Train on a longer record to narrow it."
        )

    def is_beyond(self, leads: np.ndarray) -> np.ndarray:
        return leads > self.leads[-1] * (1 + 1e-6)

    def half_widths(self, level: Any, leads: np.ndarray) -> np.ndarray:
        """Return (..., field): the size that this share of the errors stay within, at leads (...).

        It never shrinks with the lead. Beyond the leads that were measured, it allows for no skill at all.
        """
        level = checked_level(level)
        table = np.concatenate([self.quantiles, self.unskilled[:, None]], 1)
        table = np.maximum.accumulate(np.apply_along_axis(lambda q: _between(level, LEVELS, q), 0, table))
        inside = np.stack([_between(leads, self.leads, widths) for widths in table[:-1].T], -1)
        return np.where(self.is_beyond(leads)[..., None], table[-1], inside)


def checked_level(level: Any) -> float:
    if not isinstance(number := to_number(level), float) or not 0 < number <= LEVELS[-1]:
        raise InputError(f"a band's level must lie above 0 and at most at {LEVELS[-1]}, as 0.9 does; got {level!r}")
    return number


def _between(places: Any, known: Any, values: np.ndarray) -> np.ndarray:
    """Interpolate linearly. The result is infinite next to an infinite value."""
    is_lost = np.isinf(values)
    found = np.interp(places, known, np.where(is_lost, 0, values))
    return np.where(np.interp(places, known, is_lost.astype(float)) > 0, math.inf, found)
