"""What an emulator learns, on records whose continuation is known."""

import numpy as np
import pytest
import torch
import toys
from hypothesis import given
from hypothesis import strategies as st
from toy_records import X, bump, continued, error, first, pulses, weather
from toys import TAU

import sropinf_torch as sr
from sropinf_torch.emulator import hedge, search, series
from sropinf_torch.emulator.recurrence import Design
from sropinf_torch.emulator.stability import lasting
from sropinf_torch.model.splits import make_splits
from sropinf_torch.space.snapshots import stored

T = 0.1 * np.arange(60)


@pytest.fixture(scope="module")
def crossing():
    record = sr.Snapshots(pulses(T), T, TAU)
    return record, sr.emulate(record)


def test_two_pulses_that_cross_need_a_memory_of_two_and_no_products(crossing):
    record, model = crossing
    t = T[-1] + 0.1 * np.arange(1, 100)
    assert error(model.predict(record, t).u, pulses(t)) < 1e-6
    assert model.memory == 2 and not model.summary()["products"] and model.report["trusted"]


def test_the_wave_equation_is_continued_from_its_displacement_alone():
    u = bump(X - T[:, None]) + bump(X + T[:, None])
    assert continued(sr.Snapshots(u, T, TAU))[1] < 1e-6


@given(st.floats(-10, 10))
def test_shifting_a_record_shifts_its_forecast(nonlinear, amount):
    record, model = nonlinear
    # Products alias on the grid, so only whole cells commute with them exactly.
    cells, t = round(amount), record.t[-1] + 0.05 * torch.arange(10)
    moved = sr.Snapshots(record.u.roll(cells, -1), record.t, TAU)
    toys.close(model.predict(moved, t).u, model.predict(record, t).u.roll(cells, -1), 1e-8)


@given(st.floats(-10, 10))
def test_a_linear_emulator_commutes_with_any_shift(crossing, amount):
    record, model = crossing
    moved, t = sr.Snapshots(pulses(T, X - amount), T, TAU), T[-1] + T
    toys.close(model.predict(moved, t).u, record.grid.shift(model.predict(record, t).u, amount), 1e-6)
    toys.close(model.move(model.encode(record), [amount]), model.encode(moved), 1e-8)


@pytest.fixture(scope="module")
def nonlinear():
    pde = toys.Burgers(0.05)
    data = toys.bare(pde.simulate(sr.perturb(pde.x.sin(), pde.grid, 6, 0.5, seed=1), toys.times(1, 21), 0.005))
    return data[5], sr.emulate(data[:5], memory=1)


def test_products_and_stages_are_chosen_for_a_nonlinear_flow(nonlinear):
    unseen, model = nonlinear
    assert model.summary()["products"] and model.summary()["stages"] > 1
    assert error(model.predict(unseen.u[:, 0], unseen.t).u, unseen.u) < 0.01


def _plane(t):
    x, y = X[::2, None], np.arange(12) * TAU / 12
    t = t[:, None, None]
    return bump(x - t) * bump(y + 0.5 * t) + np.sin(2 * x - y + 1.7 * t)


def _masked():
    u = np.sin(X[::2, None] + 2 * X[:12] - T[:, None, None]) + np.cos(X[:12] + 2.2 * T[:, None, None])
    u[:, 3:7, 2:5] = np.nan
    return sr.Snapshots(u[None], T, (TAU, TAU))


def _points():
    positions = np.random.default_rng(0).uniform(0, TAU, (40, 2))
    u = np.sin(positions @ [1, 2] - T[:, None]) + np.cos(positions[:, 0] + 2.2 * T[:, None])
    return sr.Snapshots(u, T, grid=sr.Grid(40, None, positions=positions))


KINDS = {
    "plane": (lambda: sr.Snapshots(_plane(T)[None], T, (TAU, TAU)), "wavenumbers"),
    "box of two fields": (lambda: toys.box(count=30), "wavenumbers"),
    "channel": (toys.channel, "wavenumbers"),
    "mask": (_masked, "modes"),
    "points": (_points, "modes"),
    "uneven": (lambda: sr.Snapshots(np.sin(X**2 / 6 - 2 * T[:, None]), T, x=X**2), "modes"),
    "complex": (toys.complex_wave, "wavenumbers"),
    "front with ends": (lambda: sr.Snapshots(np.tanh(X - 2 - 0.3 * T[:, None]), T, x=X), None),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_field_is_continued_and_saved(kind, tmp_path, quietly):
    make, basis = KINDS[kind]
    model, miss = continued(data := make())
    assert miss < 1e-3 and basis in (None, model.summary()["basis"])
    model.save(tmp_path / "m")
    loaded, t = sr.load_model(tmp_path / "m"), data.t[-1] + data.t[:5]
    assert loaded.report == model.report
    assert torch.equal(loaded.predict(data, t).u.nan_to_num(), model.predict(data, t).u.nan_to_num())


def test_parameters_carry_over_and_are_interpolated():
    def runs(speeds):
        return sr.Snapshots(np.stack([bump(X - v * T[:30, None]) for v in speeds]), T[:30], TAU, parameters=speeds)

    model, unseen = sr.emulate(runs([0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2])), runs([0.85, 1.05])
    assert error(model.predict(first(unseen, 18), T[18:30]).u, unseen.u[:, 18:]) < 1e-3


def test_inputs_drive_the_forecast(quietly):
    data = toys.bare(toys.drifts(0, 6))
    model, miss = continued(data)
    assert miss < 0.01
    with pytest.raises(sr.InputError, match="needs parameters"):
        model.predict(data, data.t[-1] + data.t[:3])


def test_lazy_data_gives_the_same_emulator(crossing):
    record, model = crossing
    lazy = sr.emulate(stored(record.store, [T], record.grid))
    assert torch.equal(lazy.weights, model.weights)


def test_units_and_an_offset_change_no_choice(quietly):
    data = weather(0, 150)
    plain, other = sr.emulate(data), sr.emulate(changed := sr.Snapshots(300 + 1e-3 * data.u, 3600 * data.t + 1e6, 5.0))
    assert plain._settings.design == other._settings.design and plain.summary()["penalty"] == other.summary()["penalty"]
    t = 149 + np.arange(20)
    toys.close(1e3 * (other.predict(changed, 3600 * t + 1e6).u - 300), plain.predict(data, t).u, 1e-6)


MONTHS = (np.arange("2001-01", "2007-01", dtype="M8[M]").astype("M8[D]") - np.datetime64("2001-01-01")).astype(float)
TIMES = {
    "a short last step": (np.append(T, T[-1] + 0.03), 1e-5),
    "lost snapshots": (np.delete(T, [11, 30, 31, 57, 58]), 1e-5),
    "jitter": (T + np.random.default_rng(0).uniform(-0.017, 0.017, len(T)), 1e-3),
    "months": (MONTHS / 300, 1e-3),
    "single precision": ((100 + T).astype(np.float32).astype(float), 1e-3),
}


@pytest.mark.parametrize("kind", TIMES)
def test_uneven_times_are_respected(kind):
    t, tolerance = TIMES[kind]
    record, later = sr.Snapshots(pulses(t), t, TAU), t[-1] + np.linspace(0, 2, 14)
    model = sr.emulate(record)
    assert model.report["trusted"] and error(model.predict(record, later).u, pulses(later)) < tolerance


def test_a_random_flow_has_skill_for_a_while_and_then_gives_way_to_the_mean():
    data = weather(1, 700)
    with pytest.warns(sr.ReliabilityWarning, match="Short forecasts have skill"):
        model = sr.emulate(first(data, 400))
    assert 5 < model.report["skill_horizon"] < 40 and not model.report["trusted"]
    ends, leads = np.arange(400, 600, 10), np.arange(100)
    record = sr.Snapshots(torch.stack([data.u[0, end - 40 : end] for end in ends]), np.arange(-40, 0), TAU)
    truth, forecast = torch.stack([data.u[0, end + leads] for end in ends]), model.predict(record, leads)
    ours, persistence, mean = ((u - truth).square().mean((0, 2)).sqrt() for u in (forecast.u, record.u[:, -1:], 0))
    assert ours[0] < 0.7 * persistence[0] and (ours < 1.1 * persistence.minimum(mean)).all()
    low, high = forecast.band(0.9)
    assert 0.85 < ((low <= truth) & (truth <= high)).double().mean() < 0.97


def test_white_noise_is_forecast_as_its_mean(quietly):
    record = sr.Snapshots(5 + np.random.default_rng(0).normal(size=(200, 16)), np.arange(200), TAU)
    model = sr.emulate(record)
    assert (model.predict(record, 200 + np.arange(30)).u - 5).square().mean().sqrt() < 0.15
    assert "do not trust this model" in model.report["verdict"] and model.report["skill_horizon"] == 0


def _search(data, **options):
    found = series.Series.of(data, *series.scaled_layout(data), (-1,))
    splits = make_splits(data, sr.emulate(data, 1, products=False).parameter_range, True)[0]
    return search.Search(data, found, splits, search.EmulatorOptions(**options), lambda *_: None)


def test_a_design_that_grows_beyond_the_data_is_passed_over(quietly):
    found = _search(weather(2, 60))
    found.run()
    overfitted = search.Trial(Design(1, memory=29), (1e-25,), 0.0)
    chosen, escape = lasting(found, overfitted)
    assert chosen != overfitted and escape is None
    found.trials.clear()
    assert lasting(found, overfitted)[1] < 100


def test_data_that_grows_may_go_on_growing_and_the_forecast_says_that_it_leaves_the_range():
    record = sr.Snapshots(np.exp(0.4 * T[:, None]) * np.sin(X - T[:, None]), T, TAU)
    model, t = sr.emulate(record), T[-1] + T[:30]
    with pytest.warns(sr.ReliabilityWarning, match="outside the range of the training data"):
        assert error(model.predict(record, t).u, np.exp(0.4 * t[:, None]) * np.sin(X - t[:, None])) < 1e-6
    assert model.report["trusted"]


def test_a_step_that_runs_away_only_long_after_the_validated_leads_is_kept_and_fades():
    record = KINDS["front with ends"][0]()
    with pytest.warns(sr.ReliabilityWarning, match="give way to the mean"):
        model = sr.emulate(first(record, 42))
    assert model.report["trusted"] and model.predict(first(record, 42), 4.2 + 10 * T).u.abs().max() < 1.1


def _gram(*terms):
    return torch.tensor(np.array([terms]) @ np.array([terms]).transpose(0, 2, 1), device="cpu")


def test_the_hedge_spares_a_good_recurrence_and_drops_one_before_it_fails():
    truth, other, zero = np.eye(3)[0], np.eye(3)[1], np.zeros(3)
    good, poor, lost = (_gram(u, other, zero, truth) for u in (1.2 * truth, truth + 2 * np.eye(3)[2], np.nan * truth))
    samples = [(np.array([lead]), gram) for lead, gram in ((1, good), (2, poor), (4, good), (9, lost))]
    assert hedge.reach(hedge.fitted_table(samples, 3)[0]) == 2  # So few forecasts could have gained 20% by chance.
    table, _ = hedge.fitted_table(samples, 1000)
    shares = [row[1] for row in table]
    assert shares[:2] == [1, 1] and 0.2 <= shares[2] == shares[3] < 0.4 and hedge.reach(table) == 8


def test_each_choice_can_be_pinned(crossing, quietly):
    record, pins = crossing[0], {"memory": 3, "basis": "modes", "rank": 6, "products": True, "stages": 2}
    summary = sr.emulate(record, penalty="1/1000", **pins).summary()
    assert {key: summary[key] for key in pins} == pins and summary["penalty"] == [1e-3, 1e-3]
    assert sr.emulate(record, steady=True).invariances == () and crossing[1].invariances == ("x",)


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (5, {}, "needs 6 snapshots"),
        (60, {"memory": 50}, "lower memory"),
        (60, {"memory": 0}, "memory cannot be 0"),
        (60, {"basis": "wavenumbers", "rank": 3}, "no modes to count"),
        (60, {"products": False, "stages": 2}, "stages need products"),
    ],
)
def test_what_cannot_be_done_is_refused(crossing, count, options, words):
    with pytest.raises(sr.InputError, match=words):
        sr.emulate(first(crossing[0], count), **options)


def test_data_past_the_limit_is_refused_before_it_is_read():
    store = toys.Counted(sr.Snapshots(pulses(T), T, TAU).store)
    store.shape = (1024, 1025)
    with pytest.raises(sr.InputError, match="at most 1,048,576 values"):
        sr.emulate(stored(store, [T], sr.Grid(store.shape, (1.0, 1.0))))
    assert store.seen == []


@pytest.mark.slow
@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize(
    ("name", "options", "ahead", "most"),
    [
        ("wildfire.npy", {"axes": "x,t", "length": 250, "dt": 2, "stacked": 2}, None, 1e-3),
        ("wave_atten.nc", {}, None, 1e-3),
        ("lorenz96.nc", {}, 20, 0.15),
    ],
)
def test_other_groups_records_are_continued(shared_data, name, options, ahead, most):
    data = sr.load_snapshots(shared_data / name, quiet=True, **options)
    record = first(data, count := round(0.7 * data.counts[0]))
    truth = data.u[:, count:][:, :ahead]
    miss = sr.emulate(record).predict(record, data.t[count:][:ahead]).u - truth
    scored = slice(-1 if ahead else 0, None)
    assert miss[:, scored].norm() < most * (truth - record.u.mean(1))[:, scored].norm()
