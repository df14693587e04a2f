"""The filter on small problems: the exact Kalman filter, every kind of sensor, and what it says when it fails."""

import math
import warnings

import numpy as np
import pytest
import torch
import toys
import xarray
from toys import TAU, close, tensor

import sropinf_torch as sr
from sropinf_torch.estimate.analysis import Transform
from sropinf_torch.model.base import Model
from sropinf_torch.model.parameters import ParameterRange
from sropinf_torch.space.layout import Layout

AT = tensor([0.3, 1.7, 3.9, 5.2])
T = toys.times(12, 81)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64, device="cpu")


def rms(u):
    return float(u.abs().square().nanmean().sqrt())


def wave(x, t):
    """It travels at 0.8, and its second harmonic beats."""
    x = x - 0.8 * t
    return x.cos() + 0.4 * (2 * x - 3 * t).sin() + 0.3 * (3 * x).cos()


X = toys.points(32)
TRUTH = wave(X - 2.1, T[:, None])


@pytest.fixture(scope="module")
def model():
    t = toys.times(6, 121)
    return sr.fit(sr.Snapshots(wave(X, t[:, None]), t, TAU, clock="hours since 2020-01-01"), 3, 1e-10, template=1)


def readings(at=AT, t=T, noise=0.1, **options):
    values = wave(at - 2.1, t[:, None])
    return sr.Observations(values + noise * normal(*values.shape), t, at, **{"noise": noise} | options)


def check(estimate, truth, most, settled=40):
    error, spread = rms((estimate.u - truth)[settled:]), rms(estimate.spread[settled:])
    assert error < most and error / 3 < spread < 3 * error, (error, spread)


@pytest.fixture(autouse=True)
def _no_warning_goes_unnoticed():
    with warnings.catch_warnings():
        warnings.simplefilter("error", sr.ReliabilityWarning)
        yield


@pytest.mark.parametrize("count", [3, 30])
def test_an_update_is_the_kalman_filters(count):
    members, operator, innovation = normal(10, 5), normal(count, 5, seed=1), normal(count, seed=2)
    away, prior = members - members.mean(0), members.T.cov()
    updated = members + Transform.of((away @ operator.T / 3)[None], innovation[None]).changes()[0] @ away
    gain = prior @ operator.T @ torch.linalg.inv(operator @ prior @ operator.T + torch.eye(count))
    close(updated.mean(0), members.mean(0) + gain @ innovation, 1e-12)
    close(updated.T.cov(), prior - gain @ operator @ prior, 1e-12)


def test_it_finds_the_wave_from_sensors_between_points_and_forecasts_it(model):
    done = []
    estimate = sr.assimilate(model, readings(), progress=done.append)
    check(estimate, TRUTH, 0.03)
    assert done[-1] == 1 and not estimate.lost.any() and 0.7 < float(estimate.misfit.mean()) < 1.3
    low, high = estimate.band(0.9)
    assert float(((low < TRUTH) & (high > TRUTH)).double().mean()) > 0.8
    later = 12 + toys.times(3, 7)
    forecast = estimate.predict(later)
    check(forecast, wave(X - 2.1, later[:, None]), 0.05, 0)
    close(forecast.u[0], estimate.u[-1], 1e-12)
    assert torch.equal(forecast.u, estimate.predict(later).u)
    with pytest.raises(sr.InputError, match="at or after the last"):
        estimate.predict([11.0])


def test_a_seed_repeats_it_and_no_tensor_strays_to_the_default_device(model):
    short = readings(t=T[:8])
    with torch.device("meta"):
        first, again, other = (sr.assimilate(model, short, 16, smooth=True, seed=seed) for seed in (1, 1, 2))
        assert first.predict([2.0]).u.isfinite().all()
    assert torch.equal(first.u, again.u) and not torch.equal(first.u, other.u)


def test_the_smoother_errs_less_and_ends_on_the_filter(model):
    plain, smooth = (sr.assimilate(model, readings(), smooth=smooth) for smooth in (False, True))
    close(smooth.u[-1], plain.u[-1], 1e-6)
    assert rms(smooth.u - TRUTH) < 0.6 * rms(plain.u - TRUTH)
    check(smooth, TRUTH, 0.03, 0)


def test_sensors_may_move_miss_readings_and_come_as_an_unsorted_list_with_dates(model):
    hours = (T + 0.05 * normal(81, seed=3).clamp(-1, 1)).mul(3600).round() / 3600
    at = (AT + 0.3 * hours[:, None]) % TAU
    values = (wave(at - 2.1, hours[:, None]) + 0.1 * normal(81, 4)).masked_fill(normal(81, 4, seed=1) > 0.5, math.nan)
    moving = sr.assimilate(model, sr.Observations(values, hours, at, 0.1))
    check(moving, wave(X - 2.1, hours[:, None]), 0.04)
    dates = np.datetime64("2020-01-01") + (3600 * hours).round().long().numpy().astype("m8[s]").repeat(4)
    listed = sr.Observations(values.flatten().flip(0), dates[::-1], at.flatten().flip(0), 0.1)
    estimate = sr.assimilate(model, listed)
    close(estimate.t, hours, 1e-12)
    close(estimate.u[40:], moving.u[40:], 0.02)
    assert estimate.to_xarray()["t"].values[-1] == dates[-1]


def test_each_sensors_noise_is_estimated_and_outliers_do_no_harm(model):
    noise, t = tensor([0.02, 0.05, 0.1, 0.3]), toys.times(24, 161)
    estimate = sr.assimilate(model, sr.Observations(readings(t=t, noise=noise).values, t, AT))
    assert float((estimate.noise / noise).log().abs().max()) < math.log(1.35)
    spoilt = readings()
    spoilt.values[[50, 60, 61], [0, 1, 1]] = 9.0
    check(sr.assimilate(model, spoilt), TRUTH, 0.03)


def test_snapshots_with_gaps_are_readings_and_a_start_is_taken_in_each_form(model):
    values = (TRUTH + 0.3 * normal(81, 32)).masked_fill(normal(81, 32, seed=1) > 0, math.nan)[:20]
    values[10] = math.nan
    starts = TRUTH[0] + 0.02 * normal(12, 1) * (2 * X).sin()
    for start, members in ((TRUTH[0], 64), (starts, 12), (model.encode(starts), 12)):
        estimate = sr.assimilate(model, sr.Observations(values, T[:20]), start=start)
        assert rms(estimate.u - TRUTH[:20]) < 0.06 and len(estimate.states) == members
        assert estimate.misfit[10].isnan() and float(estimate.noise.mean()) == pytest.approx(0.3, rel=0.2)


def test_a_labelled_array_is_read_by_its_labels(model):
    values = (TRUTH + 0.1 * normal(81, 32)).masked_fill(normal(81, 32, seed=1) > 1, math.nan)[:5].numpy()
    turned = xarray.DataArray(values, {"t": T[:5].numpy(), "x": X.numpy()}).isel(x=slice(None, None, -1)).T
    plain, labelled = (sr.assimilate(model, sr.Observations(u, T[:5]), 8, TRUTH[0]) for u in (values, turned))
    assert torch.equal(plain.u, labelled.u)


def test_a_model_that_is_wrong_is_allowed_for(model):
    """The wave is a fifth faster than the model's, and has a part that no mode holds."""

    def other(x, t):
        return wave(x, 1.2 * t) + 0.05 * (7 * x + t).sin()

    truth = other(X, T[:, None])
    check(sr.assimilate(model, sr.Observations(truth + 0.005 * normal(81, 32), T, noise=0.005)), truth, 0.06)
    check(sr.assimilate(model, sr.Observations(other(AT, T[:, None]) + 0.02 * normal(81, 4), T, AT, 0.02)), truth, 0.12)


@pytest.mark.parametrize("noise", [0.1, None])
def test_it_says_from_when_it_lost_the_flow_and_finds_it_again(model, noise):
    jump = 2.5 * (T >= 6)[:, None]
    values, truth = wave(AT - jump, T[:, None]) + 0.1 * normal(81, 4), wave(X - jump, T[:, None])
    with pytest.warns(sr.ReliabilityWarning, match=r"lost the flow from t = (6|5\.\d+):.* found again after"):
        estimate = sr.assimilate(model, sr.Observations(values, T, AT, noise))
    assert estimate.lost[40:44].all() and not estimate.lost[50:].any()
    check(estimate, truth, 0.05, 55)
    assert rms(estimate.spread[40:44]) > rms((estimate.u - truth)[40:44]) / 2


@pytest.mark.parametrize(("noise", "words"), [(0.05, "not found again"), (None, "taken for noise|lost the flow")])
def test_readings_of_no_such_flow_are_not_passed_off(model, noise, words):
    with pytest.warns(sr.ReliabilityWarning, match=words):
        sr.assimilate(model, sr.Observations(normal(20, 32), T[:20], noise=noise), 8)


class Decay(Model):
    """u_t = -u / 10, of which no more is known. Its first `fails` members fail in each forecast that passes t = 5."""

    fails = 0
    _state_size, _record, from_record = 16, None, None

    def __init__(self):
        self.layout, self.report = Layout.of(sr.Snapshots(toys.bump(toys.points(16))[None], [0.0], TAU)), {}
        self.parameter_range, self.limits = ParameterRange((), tensor([]), tensor([])), []

    def _encode(self, u):
        return u

    _decode = _encode

    def _default_settings(self, rtol):
        return {"max_steps": 10**6}

    def _advance(self, y0, t, theta, max_steps):
        self.limits.append(max_steps)
        status = 3 * ((torch.arange(len(y0)) < self.fails) & (t[0] < 5) & (t[-1] >= 5))
        y = y0[:, None] * torch.exp(-0.1 * (t - t[0]))[:, None]
        return sr.Solution(
            t, y.masked_fill(status[:, None, None] > 0, math.nan), status, status * math.nan, 0 * status + 5
        )


def decaying(size=1.0):
    truth = size * toys.bump(toys.points(16) - 1) * torch.exp(-0.1 * T[:, None])
    return truth, sr.Observations(truth + 0.05 * size * normal(81, 16), T)


@pytest.mark.parametrize("size", [1e-3, 1.0, 300.0])
def test_it_runs_on_a_new_kind_of_model_that_knows_nothing_of_its_flow(size):
    truth, observations = decaying(size)
    check(sr.assimilate(Decay(), observations), truth, 0.01 * size)


def test_failed_members_are_counted_and_replaced_and_none_may_take_many_steps():
    (truth, observations), model = decaying(), Decay()
    model.fails = 7
    with pytest.warns(sr.ReliabilityWarning, match=r"failed 7 time.* t = 5\.1"):
        estimate = sr.assimilate(model, observations)
    assert estimate.failed.tolist() == [7 * (i == 34) for i in range(81)] and max(model.limits[-80:]) < 2000
    check(estimate, truth, 0.01)
    model.fails = 64
    with pytest.warns(sr.ReliabilityWarning) as caught:
        estimate = sr.assimilate(model, observations, smooth=True)
    assert {w.message.code for w in caught} == {"lost", "members_failed"} and int(estimate.failed.sum()) == 64
    check(estimate, truth, 0.02, 0)


@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize(
    "kind", ["two fields", "complex", "channel", "uneven grid", "two shifts", "inputs", "discrete"]
)
def test_it_follows_every_kind_of_reduced_model(kind):
    data, model = toys.kinds()[kind]()
    fields, grid = len(data.field_names), data.grid
    truth = data.u[0, :30] if kind == "uneven grid" else data.u[0, :30].roll(5, -len(grid.shape))
    flat, points = truth.reshape(30, fields, -1), normal(grid.weights.numel()).argsort()[:12]
    field, at = torch.arange(12) % fields, torch.cartesian_prod(*grid.x)[points]
    size = rms(truth - truth.mean())
    noise = normal(30, 12) if kind != "complex" else torch.complex(normal(30, 12), normal(30, 12, seed=1)) / 2**0.5
    names = [data.field_names[i] for i in field]
    observations = sr.Observations(flat[:, field, points] + 0.03 * size * noise, data.t[:30], at, field=names)
    inputs = data.parameters[0, :30] if kind == "inputs" else None
    estimate = sr.assimilate(model, observations, 24, parameters=inputs)
    check(estimate, truth, 0.05 * size, 15)
    ahead = estimate.predict(data.t[30:34], None if inputs is None else data.parameters[0, 30:34])
    assert ahead.u.isfinite().all() and ahead.band()[0].shape == ahead.u.shape


@pytest.mark.usefixtures("quietly")
@pytest.mark.slow
def test_a_parameter_is_estimated_or_taken_as_given():
    model = toys.kinds()["affine"]()[1]
    pde, data = toys.burgers({"nu": tensor([0.13])})
    observations = sr.Observations(data.u[0, :, ::4] + 0.002 * normal(41, 8), data.t, pde.x[::4], 0.002)
    estimate = sr.assimilate(model, observations)
    (found,), (spread,) = estimate.parameters[-1].tolist(), estimate.parameter_spread[-1].tolist()
    assert abs(found - 0.13) < 3 * spread < 0.015
    given = sr.assimilate(model, observations, 8, parameters={"nu": 0.13})
    assert given.parameters[-1].tolist() == pytest.approx([0.13]) and not given.parameter_spread.any()
    with pytest.raises(sr.InputError, match="no parameter 'mu'"):
        sr.assimilate(model, observations, parameters={"mu": (0, 1)})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"at": AT * 100}, "x = 30 lies outside"),
        ({"at": AT[:3]}, r"at has shape \(3,\), for 4 sensor"),
        ({"at": None}, "whole snapshots of shape"),
        ({"field": "p"}, "no field 'p'"),
        ({"values": readings().values * 1000, "noise": 100}, "convert them to the unit"),
        ({"values": readings().values / 1000}, "convert them to the unit"),
        ({"values": readings().values + 273}, "convert them to the unit"),
        ({"values": readings().values * 1j}, "readings are complex"),
        ({"values": readings().values * math.nan}, "no reading at all"),
        ({"t": T[1:]}, "one row of values for each time"),
        ({"clock": "months"}, "cannot be converted"),
        ({"noise": [0.1, 0.2]}, "noise has shape"),
        ({"noise": -1}, "at least 0"),
    ],
)
def test_bad_readings_get_a_clear_error(model, change, words):
    with pytest.raises(sr.InputError, match=words):
        sr.assimilate(model, sr.Observations(**{"values": readings().values, "t": T, "at": AT} | change))
