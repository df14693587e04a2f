import math

import numpy as np
import pytest
import torch
import torchdiffeq
import toys
from scipy.integrate import solve_ivp
from toys import close, tensor, times

import sropinf_torch as sr

KINDS = toys.kinds()


@pytest.fixture(scope="module")
def paper(single):
    return sr.fit(single, rank=5, penalty=(1.56e-1, 6.90e-6))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_forecasts_its_data_on_both_back_ends_and_survives_its_file(kind, tmp_path, quietly):
    data, model = KINDS[kind]()
    arguments = (data.u[:, 0], data.t, data.parameters)
    forecast = model.predict(*arguments)
    assert forecast.u.dtype == data.u.dtype and forecast.shift.shape == (*data.u.shape[:2], model.shifts)
    assert sr.relative_error(forecast.u, data.u, grid=data.grid).max() < 0.01
    close(model.predict(*arguments, backend="torch").u, forecast.u, 1e-7)
    model.save(tmp_path / "model.safetensors")
    loaded = sr.load_model(tmp_path / "model.safetensors")
    assert torch.equal(loaded.predict(*arguments).u, forecast.u)
    assert (loaded.report, loaded.penalty, loaded.rtol) == (model.report, model.penalty, model.rtol)


@pytest.mark.parametrize(
    "kind", ["scalar", "second harmonic", "profile template", "two fields", "two shifts", "channel"]
)
@pytest.mark.parametrize("distance", [0.37, 3.3, -2.1])
def test_shifting_the_initial_state_shifts_the_forecast(kind, distance, quietly):
    data, model = KINDS[kind]()
    grid = data.grid
    amount = distance if model.shifts == 1 else [distance, 1 - distance]
    # Without its Nyquist part, which has no shift on the grid.
    start = grid.shift(
        data.u[0, 0], 0.5 * tensor(grid.periods).squeeze() / tensor(grid.shape[: model.shifts]).squeeze()
    )
    forecast, moved = (model.predict(u0, data.t).u for u0 in (start, grid.shift(start, amount)))
    close(moved, grid.shift(forecast, amount), 1e-5)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_forecast_matches_scipy_on_the_papers_equations(paper, single, backend):
    o = {name: value.numpy() for name, value in paper.operators().items()}

    def rhs(t, y):
        a = y[:-1]
        speed = -(o["p"][0] @ a + a @ o["Q"][0] @ a) / (o["s"][0, 0] @ a)
        return np.append(o["A"] @ a + o["B"] @ a @ a + speed * o["C"][0] @ a, speed)

    y0, t = paper.encode(single.u[0, 0]), single.t[:11]
    expected = solve_ivp(rhs, (0, 1), y0[0].numpy(), "Radau", t.numpy(), rtol=1e-9, atol=1e-9).y.T
    close(paper.integrate(y0, t, rtol=1e-6, backend=backend).y[0], expected, 1e-6)


def test_torchdiffeq_runs_the_module_directly_or_through_integrate(paper, single):
    y0, t = paper.encode(single.u[0, :2]), single.t[:4]
    expected = paper.integrate(y0, t, rtol=1e-9).y
    close(torchdiffeq.odeint(paper, y0, t).transpose(0, 1), expected, 1e-5)
    close(paper.integrate(y0, t, method="dopri5", rtol=1e-7).y, expected, 1e-5)


def test_the_safeguard_keeps_the_speed_finite_on_the_singular_slice(single):
    plain, guarded = (sr.fit(single, 5, 1e-1, delta=delta) for delta in (0.0, 0.5))
    y = plain.encode(single.u[0, 0])
    s = float(plain.operators()["s"][0, 0] @ y[0, :5])
    close(guarded(0, y)[0, 5], plain(0, y)[0, 5] * s**2 / (s**2 + 0.5), 1e-12)
    assert guarded(0, 0 * y).isfinite().all() and plain(0, 0 * y).isnan().any()


def test_many_states_decode_as_each_does_alone(paper):
    y = tensor(np.random.default_rng(0).standard_normal((3, 700, 6)))
    y[1, 400] = math.nan
    u = paper.decode(y)
    close(u[2, 699], paper.decode(y[2, 699]), 1e-13)
    assert u.isnan().any(-1).nonzero().tolist() == [[1, 400]]


def test_a_failed_member_stays_in_the_forecast(paper, single):
    forecast = paper.predict(torch.stack([single.u[0, 0], single.u[0, 0] * math.nan]), single.t)
    assert forecast.status.tolist() == [0, 1] and forecast.failed_at[1] == 0
    assert sr.relative_error(forecast.u, single.u.expand(2, -1, -1)).isnan().tolist() == [False, True]


@pytest.mark.parametrize("kind", ["affine", "interpolated", "inputs", "two shifts", "complex"])
def test_gradients_through_predict_match_finite_differences(kind, quietly):
    data, model = KINDS[kind]()
    rng, count = np.random.default_rng(0), 8
    parameters = data.parameters if data.parameters is None or data.parameters.ndim == 2 else data.parameters[:, :count]
    inputs = {"weights": model.weights, "u0": data.u[:, 1].clone(), "parameters": parameters}
    probe = tensor(rng.standard_normal(data.u[:, :count].shape))

    def loss():
        return (model.predict(inputs["u0"], data.t[:count], inputs["parameters"], rtol=1e-13).u * probe).real.sum()

    for value in (value for value in inputs.values() if value is not None):
        (gradient,) = torch.autograd.grad((value.requires_grad_(), loss())[1], value)
        value.requires_grad_(False)
        direction, ends = 1e-6 * tensor(rng.standard_normal(value.shape)), []
        for move in (1, -2, 1):
            value += move * direction
            ends.append(loss())
        close((gradient.real * direction).sum(), (ends[0] - ends[1]) / 2, 1e-4)


def test_an_input_signal_may_have_its_own_times_and_must_cover_the_forecast(quietly):
    data, model = KINDS["inputs"]()
    new = toys.drifts(7, 2)
    signal = sr.Signal(new.t, new.parameters)
    close(model.predict(new.u[0, 0], new.t[::40], signal).u, new.u[:, ::40], 1e-3)
    with pytest.raises(sr.InputError, match="does not cover"):
        model.predict(data.u[0, 0], [0, 3], signal)


def test_a_pulse_of_one_sample_is_not_stepped_over(quietly):
    data, model = KINDS["inputs"]()
    t, v = times(2, 2001), torch.ones(1, 2001, 1, dtype=torch.float64)
    v[0, 1500] = 101
    shift = model.predict(data.u[0, 0], [0, 2], sr.Signal(t, v, smooth=False)).shift
    assert float(shift[0, 1] - shift[0, 0]) == pytest.approx(2.1, abs=2e-3)


def test_unfamiliar_states_and_parameters_are_warned_of(paper, quietly):
    with pytest.warns(sr.ReliabilityWarning, match="far from the basis"):
        paper.predict(toys.bump(toys.points(256), 40.0), [0, 0.01])
    data, model = KINDS["affine"]()
    with pytest.warns(sr.ReliabilityWarning, match="nu = 0.3 is outside the training range, 0.1 to 0.2"):
        assert len(model.predict(data.u[0, 0], data.t, parameters=[0.12, 0.3]).u) == 2


def test_wrong_arguments_are_refused(paper, single, quietly):
    data, parametric = KINDS["affine"]()
    for call, words in [
        (lambda: paper.predict(single.u, single.t), r"take u\[:, 0\]"),
        (lambda: paper.predict(1j * single.u[0, 0], single.t), "complex"),
        (lambda: paper.predict(single.u[0, 0], single.t, parameters=[1.0]), "without parameters"),
        (lambda: paper.decode(np.ones(5)), "5 amplitudes and 1 shift"),
        (lambda: paper.predict(single.u[0], times(1, 10**6)), "past the limit"),
        (paper.float, "must stay float64"),
        (lambda: parametric.predict(data.u[:, 0], data.t), "needs parameters"),
        (lambda: parametric.predict(data.u[:, 0], data.t, np.ones((2, 1))), "for 9 member"),
    ]:
        with pytest.raises(sr.InputError, match=words):
            call()
    assert paper.weights.dtype == torch.float64
