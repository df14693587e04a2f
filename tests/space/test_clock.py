import json
from dataclasses import asdict
from datetime import datetime, timedelta, timezone

import cftime
import numpy as np
import pytest

import sropinf_torch as sr
from sropinf_torch.space.clock import Clock

HOURS = Clock("hours", "2020-01-01")
DATES = np.datetime64("2020-01-01T00", "ns") + np.arange(3) * np.timedelta64(6, "h")
U = np.arange(1.0, 25).reshape(3, 8)


@pytest.mark.parametrize(
    ("units", "text"),
    [
        ("Hour since 2020-1-1 00:00:0.0", "hours since 2020-01-01"),
        ("s since 2020-01-01T06:00:00+01:00", "seconds since 2020-01-01 05:00:00"),
        ("days since 2020-01-01T06", "days since 2020-01-01 06:00:00"),
        ("days since 1 December 1950", "days since 1950-12-01"),
        ("days since the launch", "days since the launch"),
        ("days since 2020-01-01  6:00:00", "days since 2020-01-01 06:00:00"),
        ("days since 2020-01-01 06 UTC", "days since 2020-01-01 06:00:00"),
        ("days since 2020-03-01 01+02:00", "days since 2020-02-28 23:00:00"),
        ("days since 2020-01-01 00:00:00 -6:00", "days since 2020-01-01 06:00:00"),
        ("days since 2020-01-01 06:00:00 0:00", "days since 2020-01-01 06:00:00"),
        ("days since 20200101T06", "days since 2020-01-01 06:00:00"),
        ("ms", "milliseconds"),
    ],
)
def test_a_clock_prints_as_cf_text_and_is_plain_json(units, text):
    clock = Clock.parse(units, "365_day")
    assert str(clock) == text
    assert Clock(**json.loads(json.dumps(asdict(clock)))) == clock == Clock.parse(clock.label)


@pytest.mark.parametrize("units", ["", "1", "m", "dimensionless", "m/s"])
def test_other_units_make_no_clock(units):
    assert Clock.parse(units) is None


@pytest.mark.parametrize(
    ("target", "source", "expected"),
    [
        (HOURS, Clock("days", "2020-01-03", "proleptic_gregorian"), [48, 72]),
        (HOURS, Clock("minutes"), [0, 1 / 60]),
        (Clock("days", "2020-02-01", "noleap"), Clock("days", "2020-03-01", "noleap"), [28, 29]),
        (Clock("months", "2020-01-01"), Clock("years", "2021-03-01"), [14, 26]),
    ],
)
def test_numbers_convert_between_clocks(target, source, expected):
    assert target.convert(np.arange(2), source).tolist() == expected


@pytest.mark.parametrize("source", [Clock("months"), Clock("days", "2020-01-01", "360_day"), Clock("days", "launch")])
def test_what_has_no_exact_conversion_is_refused(source):
    with pytest.raises(sr.InputError, match="cannot be converted to hours since 2020-01-01"):
        HOURS.convert(np.arange(2), source)


@pytest.mark.parametrize(
    ("times", "clock"),
    [
        (DATES, HOURS),
        (DATES - DATES[0], Clock("hours")),
        ([timedelta(milliseconds=6 * i) for i in range(3)], Clock("milliseconds")),
        ([datetime(2020, 1, 1, 1 + 6 * i, tzinfo=timezone(timedelta(hours=1))) for i in range(3)], HOURS),
        (["2020-01-01", "2020-01-01T06:00Z", "2020-01-01 13:00:00 +01:00"], HOURS),
        (cftime.num2date([0, 6, 12], "days since 2020-02-25", "360_day"), Clock("days", "2020-02-25", "360_day")),
    ],
)
def test_dates_and_durations_become_numbers_with_a_clock(times, clock):
    data = sr.Snapshots(U, times, length=1)
    assert (data.t.tolist(), data.clock, data[0].clock) == ([0, 6, 12], clock, clock)


def test_runs_share_the_first_ones_clock_or_a_given_one():
    data = sr.Snapshots([U, U[:2]], [DATES, DATES[1:]], length=1)
    assert data.t[1, :2].tolist() == [6, 12]
    assert sr.Snapshots(U, DATES, length=1, clock="days since 2019-12-31").t.tolist() == [1, 1.25, 1.5]
    with pytest.raises(sr.InputError, match="from no date"):
        sr.Snapshots(U, DATES, length=1, clock="days")


def test_numbers_turn_back_into_dates():
    np.testing.assert_array_equal(Clock("hours", "0001-01-01").dates(np.array([17698224.0])), DATES[:1])
    assert Clock("days", "2020-02-28", "noleap").dates(np.ones(1))[0] == cftime.DatetimeNoLeap(2020, 3, 1)
