"""How an emulator runs: at any times, from any start, with a status and with gradients."""

import numpy as np
import pytest
import torch
import toys
from mock_cuda import mock_cuda
from toy_records import X, error, first, pulses
from toys import TAU

import sropinf_torch as sr
from sropinf_torch.emulator import compiled, recurrence

T = 0.1 * np.arange(60)
RECORD = sr.Snapshots(pulses(T), T, TAU)


@pytest.fixture(scope="module")
def model():
    return sr.emulate(RECORD)


def test_it_stops_and_restarts_between_steps(model):
    t = T[-1] + np.array([0, 0.03, 0.25, 0.31, 1.0])
    whole, y = model.integrate(model.encode(RECORD), t).y, model.encode(RECORD)
    for pair in zip(t, t[1:], strict=False):  # noqa: RUF007
        y = model.integrate(y, pair).y[:, -1]
    toys.close(y, whole[:, -1], 1e-10)
    assert error(model.decode(whole), pulses(t)) < 1e-5
    toys.close(model.decode(model(model.encode(RECORD))), pulses([T[-1] + 0.1]), 1e-7)


def test_runs_of_unequal_length_are_each_continued_from_their_own_end(model):
    record = sr.Snapshots([pulses(T[:20]), pulses(T[:31])], [T[:20], T[:31]], TAU)
    t = np.stack([T[19:25], T[32:38] + 0.05])
    assert error(model.predict(record, t).u, np.stack([pulses(row) for row in t])) < 1e-5


def test_a_start_from_one_snapshot_is_kept_and_told_what_it_costs(model):
    with pytest.warns(sr.ReliabilityWarning, match="fewer than the 2 snapshots.* erred by .*% of the fluctuation"):
        forecast = model.predict(RECORD.u[:, 0], T[:10])
    toys.close(forecast.u[:, 0], RECORD.u[:, 0], 1e-14)
    assert error(forecast.u, RECORD.u[:, :10]) < error(RECORD.u[:, :1].expand(-1, 10, -1), RECORD.u[:, :10])
    width = forecast.band(0.9)[1] - forecast.u
    assert (
        width[0, -1, 0] > 1e3 * (model.predict(RECORD, T[-1] + T[:10]).band(0.9)[1] - pulses_after(10))[0, -1, 0].abs()
    )


def pulses_after(count):
    return toys.tensor(pulses(T[-1] + T[:count]))


def test_a_start_outside_the_basis_is_kept_with_a_warning(quietly):
    model = sr.emulate(sr.Snapshots(np.sin(X - T[:, None]), T, TAU))
    with pytest.warns(sr.ReliabilityWarning, match="far from the basis"):
        toys.close(
            model.predict(np.sin(X) + 0.1 * np.sin(3 * X), T[:2]).u[0, 0], np.sin(X) + 0.1 * np.sin(3 * X), 1e-14
        )


def test_a_failed_member_is_visible_and_harms_no_other(model, quietly):
    y0 = model.encode(RECORD).repeat(3, 1)
    y0[1, :-2], y0[2, 0] = 1e7 * y0[1, :-2], torch.nan
    solution = model.integrate(y0, T[:5])
    assert solution.status.tolist() == [0, 1, 1] and solution.failed_at[1:].tolist() == [0, 0]
    assert solution.y[1:, 1:].isnan().all() and torch.equal(solution.y[:1], model.integrate(y0[:1], T[:5]).y)
    cut = model.integrate(y0[:1], T[:9], max_steps=3)
    assert cut.status.tolist() == [3] and cut.y[0, :, 0].isfinite().tolist() == [True] * 4 + [False] * 5
    with pytest.raises(sr.InputError, match="cannot honour rtol"):
        model.predict(RECORD, T[-1:], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "is_compiled"),
    [
        ({"memory": 1}, True),
        ({"memory": 11}, True),
        ({"memory": 3, "basis": "modes", "rank": 5}, True),
        ({"memory": 1, "basis": "modes", "rank": 17}, False),
    ],
)
def test_the_compiled_steps_match_pytorch_for_every_kind_of_start(options, is_compiled, monkeypatch, quietly):
    noisy = sr.Snapshots(pulses(T) + 0.01 * np.random.default_rng(0).normal(size=(len(T), len(X))), T, TAU)
    model, calls, kernel = sr.emulate(noisy, products=False, penalty=1e-3, **options), [], compiled.linear_steps
    monkeypatch.setattr(compiled, "linear_steps", lambda *arguments: calls.append(1) or kernel(*arguments))
    monkeypatch.setattr(recurrence, "block_rows", lambda *_: 1)  # The forecast then takes several stretches.
    y0 = torch.cat([model.draw_states(9), model.encode(noisy.u[0, :2])])
    y0[3, :-2] *= 1e8

    def forecasts():
        return [model.integrate(y0[members], T[::7]) for members in (slice(9), slice(9, None), slice(None))]

    model.integrate(y0, T[:8])
    assert not calls
    found = forecasts()
    assert bool(calls) == is_compiled and found[2].status.tolist() == [0] * 3 + [1] + [0] * 7
    monkeypatch.setattr(recurrence, "numba_works", lambda: False)
    for one, other in zip(found, forecasts(), strict=True):
        toys.close(one.y.nan_to_num(7.0), other.y.nan_to_num(7.0), 1e-12)
        assert torch.equal(one.steps, other.steps)


def test_gradients_reach_the_start_and_the_weights(quietly):
    model, u0 = sr.emulate(first(RECORD, 20), 2, products=True, stages=2), RECORD.u[0, 0].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda u: model.predict(u, [0, 0.15, 0.3]).u.sum(-1), u0, fast_mode=True)
    model.requires_grad_().predict(RECORD, T[-1] + T[:3]).u.square().sum().backward()
    assert model.weights.grad.isfinite().all() and model.weights.grad.any()


def test_a_diverging_member_leaves_the_gradients_finite(quietly):
    model = sr.emulate(first(RECORD, 20), 1, products=True, stages=3, penalty=1e-2).requires_grad_()
    y0 = model.encode(RECORD).repeat(2, 1)
    y0[1, :-2] *= 1e7
    solution = model.integrate(y0, T[:3])
    solution.y[0].sum().backward()
    assert solution.status.tolist() == [0, 1] and model.weights.grad.isfinite().all() and model.weights.grad.any()


def test_a_state_dict_holds_the_whole_emulator(model, quietly):
    other = sr.emulate(first(RECORD, 20), 1, basis="modes", products=False)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other.predict(RECORD, T[-1] + T[:4]).u, model.predict(RECORD, T[-1] + T[:4]).u)


def test_drawn_states_have_a_whole_memory(model):
    y = model.draw_states(3, seed=1)
    mass = model.decode(model.integrate(y, T[:30]).y).square().mean((1, 2))
    assert (y[:, -1] >= model.memory).all() and ((mass / RECORD.u.square().mean() > 0.5) & (mass < 1)).all()


@pytest.mark.parametrize("options", [{"products": True}, {"basis": "modes", "rank": 4}])
def test_it_is_learned_and_run_on_the_datas_device(options, tmp_path, quietly):
    t, pins = np.delete(T[:16], 14), {"memory": 2, "penalty": 1e-6, "stages": 1, "steady": False} | options
    data = sr.Snapshots(pulses(t), t, TAU)
    with torch.device("meta"):
        expected = sr.emulate(data, **pins).predict(data, [1.55, 1.7]).band(0.9)[0]
    with mock_cuda():
        sr.emulate(data.to("cuda"), **pins).save(tmp_path / "m")
        low = sr.load_model(tmp_path / "m", "cuda").predict(data, [1.55, 1.7]).band(0.9)[0]
        assert low.is_cuda
    toys.close(low, expected, 1e-6)


def test_a_model_without_parameters_continues_a_record_that_has_some(model):
    labelled, t = sr.Snapshots(pulses(T), T, TAU, parameters=[0.5]), T[-1] + T[:4]
    assert torch.equal(model.predict(labelled, t).u, model.predict(RECORD, t).u)
