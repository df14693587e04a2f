"""What the numbers on a time axis count, and how dates and other clocks' numbers become them."""

import re
import warnings
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any

import cftime
import numpy as np

from ..errors import InputError

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d){0,2}(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)?)?")

_SECONDS = {
    "weeks": Fraction(604800),
    "days": Fraction(86400),
    "hours": Fraction(3600),
    "minutes": Fraction(60),
    "seconds": Fraction(1),
} | {f"{prefix}seconds": Fraction(1, 1000**n) for n, prefix in enumerate(("milli", "micro", "nano", "pico"), 1)}
_MONTHS = {"months": Fraction(1), "years": Fraction(12)}  # which are no fixed number of seconds
_SHORT = {
    "d": "days",
    **dict.fromkeys(("h", "hr", "hrs"), "hours"),
    **dict.fromkeys(("min", "mins"), "minutes"),
    **dict.fromkeys(("s", "sec", "secs"), "seconds"),
    **dict.fromkeys(("ms", "msec", "msecs"), "milliseconds"),
    **dict.fromkeys(("us", "usec", "\u00b5s", "\u03bcs"), "microseconds"),
    "ns": "nanoseconds",
    "ps": "picoseconds",
    **dict.fromkeys(("yr", "yrs"), "years"),
}
_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_USUAL = ("standard", "proleptic_gregorian")  # the same from 1582 on
_TEXT = re.compile(r"(\w+)(?:\s+since\s+(.+?))?(?: in the (\w+) calendar)?", re.IGNORECASE)
_ORIGIN = re.compile(  # a day, a time of day, and a zone
    r"([+-]?\d+-\d\d?-\d\d?)(?:[T_\s]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?(?:\s*([+-]|(?<=\s))(\d\d?)(?::?(\d\d))?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Clock:
    """A unit of time, such as "hours", and perhaps the date that is time 0, in a CF calendar."""

    unit: str
    origin: str | None = None
    calendar: str = "standard"

    def __post_init__(self) -> None:
        if self.unit not in _SECONDS | _MONTHS:
            raise InputError(f"{self.unit!r} is no unit of time; use one of {', '.join(_MONTHS | _SECONDS)}")

    @classmethod
    def parse(cls, units: str, calendar: str = "") -> "Clock | None":
        """Return the clock that CF attributes or a `label` describe; None if they name no unit of time."""
        if (match := _TEXT.fullmatch(units.strip())) is None:
            return None
        word, origin = match[1].lower(), match[2]
        unit = _SHORT.get(word, word.removesuffix("s") + "s")
        if unit not in _SECONDS | _MONTHS:
            return None
        if origin is None or not origin.isprintable():
            return cls(unit)
        calendar = (calendar or match[3] or "standard").strip().lower()
        calendar = _CALENDARS.get(calendar, calendar)
        start = _date(origin, calendar)
        return cls(unit, origin if start is None else _written(start), calendar)

    def __str__(self) -> str:
        return self.unit if self.origin is None else f"{self.unit} since {self.origin}"

    @property
    def label(self) -> str:
        """The CF text, and the calendar if it is not the standard one."""
        return str(self) if self.calendar == "standard" else f"{self} in the {self.calendar} calendar"

    @property
    def attributes(self) -> dict[str, str]:
        """As a CF time variable has them."""
        return {"units": str(self)} | ({} if self.origin is None else {"calendar": self.calendar})

    def convert(self, t: Any, source: "Clock") -> Any:
        """Convert an array or tensor of times in `source` to this clock. Without two origins only the unit changes."""
        sizes = _SECONDS if self.unit in _SECONDS else _MONTHS
        if source.unit not in sizes:
            raise self._refusal(source, "months and years differ in length")
        ratio = sizes[source.unit] / sizes[self.unit]
        return t * float(ratio.numerator) / float(ratio.denominator) + self._origin_of(source)

    def numbers(self, times: Any) -> np.ndarray:
        """Convert dates, ISO text or durations to numbers in this clock. Numbers stay as they are."""
        if not is_dated(times):
            return np.asarray(times, float)
        values, source = counted(times, self.calendar)
        if source.origin is not None and self.origin is None:
            raise InputError(f"the times count {self} from no date, so a date has no place among them; give numbers")
        return np.asarray(self.convert(values, source))

    def dates(self, t: np.ndarray) -> np.ndarray | None:
        """Return datetime64 values, or cftime's in other calendars, or None if the times are not dates."""
        start = _date(self.origin, self.calendar)
        if start is None or self.unit in _MONTHS:
            return None
        steps = np.round(Clock("microseconds").convert(t, self)).astype("m8[us]")
        if self.calendar in _USUAL:
            dates = np.datetime64(round(1e6 * Clock("seconds", "1970-01-01").convert(0, self)), "us") + steps
            if not (dates < np.datetime64("1583")).any():
                return dates
        if np.isnat(steps).any():  # cftime has no missing date
            return None
        return np.array([start + step for step in steps.ravel().tolist()]).reshape(t.shape)

    def _origin_of(self, source: "Clock") -> float:
        """Return the time in this clock at which `source` reads 0."""
        if None in (self.origin, source.origin) or (self.origin, self.calendar) == (source.origin, source.calendar):
            return 0.0
        if self.calendar != source.calendar and not {self.calendar, source.calendar} <= {*_USUAL, "julian"}:
            raise self._refusal(source, "their calendars differ")
        start, other = _date(self.origin, self.calendar), _date(source.origin, source.calendar)
        if start is None or other is None:
            raise self._refusal(source, "an origin is no date of a known calendar")
        if self.unit in _SECONDS:
            return _seconds_between(start, other) / float(_SECONDS[self.unit])
        if start.timetuple()[2:6] != other.timetuple()[2:6]:
            raise self._refusal(source, "months and years differ in length")
        return float((12 * (other.year - start.year) + other.month - start.month) / _MONTHS[self.unit])

    def _refusal(self, source: "Clock", cause: str) -> InputError:
        return InputError(
            f"times in {source.label} cannot be converted to {self.label}, since {cause}; give them in {self.label}"
        )


def is_dated(times: Any) -> bool:
    """Tell whether these are dates or durations, not plain numbers."""
    while isinstance(times, list | tuple) and times:
        times = times[0]
    if hasattr(times, "requires_grad"):  # a tensor
        return False
    values = np.asarray(times)
    first = values.flat[0] if values.size else None
    if isinstance(first, str):
        return bool(ISO_DATE.fullmatch(first.strip()))
    return values.dtype.kind in "mM" or isinstance(first, date | timedelta | cftime.datetime)


def counted(times: Any, calendar: str = "standard") -> tuple[np.ndarray, Clock]:
    """Turn dates or durations into numbers and a clock, of the largest unit within a step from the first date.

    Text is read in `calendar`. A missing date gives NaN.
    """
    try:
        steps, origin, calendar = _elapsed(np.asarray(times), calendar)
        seconds = steps / np.timedelta64(1, "s")
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(
            f"cannot read the times as dates or durations ({error}); give them all one kind, such as datetime64"
        ) from error
    gaps = np.diff(np.unique(seconds[np.isfinite(seconds)]))
    step = np.median(gaps) if len(gaps) else 1
    unit = next((unit for unit, size in _SECONDS.items() if size <= 1.001 * step and unit != "weeks"), "nanoseconds")
    size = np.timedelta64(int(_SECONDS[unit] * 10**9), "ns")
    return np.asarray(seconds / int(_SECONDS[unit]) if step >= 1 else steps / size), Clock(unit, origin, calendar)


def _elapsed(times: np.ndarray, calendar: str) -> tuple[np.ndarray, str | None, str]:
    """Return the times as timedelta64 values, with the date and calendar that they count from."""
    if times.dtype.kind not in "mM":
        items = [_moment(item, calendar) for item in times.flat]
        if isinstance(start := items[0], cftime.datetime):
            steps = np.array([item - start for item in items], "m8[us]")
            return steps.reshape(times.shape), _written(start), start.calendar
        times = np.array(items, "m8[us]" if isinstance(start, timedelta) else "M8[us]").reshape(times.shape)
    if times.dtype.kind == "m":
        return times, None, "standard"
    first = times[~np.isnat(times)][0].astype("M8[us]")
    origin = _written(first.item())
    return times - first, origin, "standard" if origin > "1583" else "proleptic_gregorian"


def _moment(item: Any, calendar: str) -> Any:
    if isinstance(item, str):
        text = item.strip()
        if not ISO_DATE.fullmatch(text):
            raise ValueError(f"{text[:40]!r} is no ISO date")
        if calendar not in _USUAL:
            if (moment := _date(text, calendar)) is None:
                raise ValueError(f"{text} is no date in the {calendar} calendar")
            return moment
        item = datetime.fromisoformat(re.sub(r" (?=[Z+-])", "", text.replace("UTC", "Z")))
    if isinstance(item, int | float):
        raise ValueError(f"{item} is a plain number")
    return item.astimezone(UTC).replace(tzinfo=None) if getattr(item, "tzinfo", None) else item


def _date(text: str | None, calendar: str) -> Any:
    """Read a CF origin as a date of cftime in UTC, or return None.

    cftime would drop in silence a time of day or a zone that is not in its one form, so it gets the day alone.
    """
    if text is None or (match := _ORIGIN.fullmatch(text) or _ORIGIN.fullmatch(_as_xarray_reads(text))) is None:
        return None
    hour, minute, second, zone_hour, zone_minute = (float(part or 0) for part in match.group(2, 3, 4, 6, 7))
    zone = timedelta(hours=zone_hour, minutes=zone_minute) * (-1 if match[5] == "-" else 1)
    try:
        with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
            day = cftime.num2date(0, f"days since {match[1]}", calendar)
            return day + (timedelta(hours=hour, minutes=minute, seconds=second) - zone)
    except (ValueError, TypeError, OverflowError):
        return None


def _as_xarray_reads(origin: str) -> str:
    """Return an unusual origin, such as 20200101T06 or 2020-01, in ISO's full form; or "" if it is no date."""
    import xarray

    try:
        with warnings.catch_warnings(action="ignore"):
            date = xarray.decode_cf(xarray.Dataset({"t": ((), 0, {"units": f"days since {origin}"})}))["t"].values
    except (ValueError, TypeError, OverflowError):
        return ""
    return str(date) if date.dtype.kind == "M" else ""


def _written(moment: Any) -> str:
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def _seconds_between(start: Any, end: Any) -> float:
    end = end if end.calendar == start.calendar else end.change_calendar(start.calendar)
    return (end - start).total_seconds()
