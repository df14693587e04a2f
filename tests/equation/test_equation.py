import math

import numpy as np
import pytest
import torch
import toys
from toys import bare, bump, pde_of, times

import sropinf_torch as sr
from sropinf_torch.equation.exponential import tableau


def cubic_schroedinger():
    def cubic(pde, u_hat):
        u = pde.to_grid(u_hat)
        return 1j * pde.to_spectrum(u.abs() ** 2 * u)

    pde = pde_of(lambda s: -0.5j * s.k**2, cubic, 32, degree=3, is_complex=True)
    return pde, pde.simulate(bump(pde.x) * torch.exp(1j * pde.x), times(1, 21), 0.001)


KINDS = {
    "parameters": lambda: toys.burgers({"nu": toys.tensor([0.1, 0.2])}, 2),
    "two fields": toys.shallow_water,
    "constant and cubic": toys.cubic,
    "complex": cubic_schroedinger,
    "two axes": toys.drift_2d,
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    pde, data = KINDS[request.param]()
    return pde, data, sr.identify(data)


@pytest.fixture(scope="module")
def kdv():
    return sr.identify(toys.kdv()[1])


def test_it_is_a_pde_that_simulate_galerkin_and_reproject_take(case):
    pde, data, equation = case
    values = {} if data.parameters is None else {"nu": data.parameters[:, 0]}
    toys.close(equation.rhs(data.u[:, 3], values), data.dudt[:, 3], 1e-4)
    toys.close(equation.simulate(data.u[:, 0], data.t[:3], 0.002, values).u, data.u[:, :3], 1e-4)
    expected = sr.galerkin(pde, data, 3, template="none").weights
    toys.close(sr.galerkin(equation, data, 3, template="none").weights, expected, 1e-4)
    toys.close(sr.reproject(equation, data, 3, template="none", states="synthetic").weights, expected, 1e-4)


def test_it_comes_back_whole_from_its_file(case, tmp_path):
    _, data, equation = case
    equation.save(tmp_path / "e.safetensors")
    loaded = sr.load_model(tmp_path / "e.safetensors")
    forecasts = [model.predict(data.u[:, 0], data.t, data.parameters).u for model in (equation, loaded)]
    assert torch.equal(*forecasts) and (loaded.terms, loaded.report) == (equation.terms, equation.report)
    toys.close(forecasts[0], data.u, 1e-4)
    assert b'"version":"2"' in (tmp_path / "e.safetensors").read_bytes()


def test_no_tensor_strays_to_the_default_device(case):
    with torch.device("meta"):
        data = case[1]
        forecast = sr.identify(bare(data)).predict(data.u[:, 0], data.t, data.parameters)
    toys.close(forecast.u, data.u, 1e-3)


@pytest.mark.parametrize("size", [1e-9, 1e-2, 1.0, 300.0])
def test_the_exponential_and_its_kin_are_right_for_numbers_and_matrices(size):
    generator = torch.Generator().manual_seed(0)
    a = torch.randn(2, 2, generator=generator, dtype=torch.complex128)
    z = size * (a - a.mH - 0.1 * torch.eye(2))
    for matrix, coupled in ((z, True), (z[:1, :1], False)):
        n = len(matrix)
        big = torch.diag(torch.ones(3 * n, dtype=z.dtype), n)
        big[:n, :n] = matrix
        e, p1, p2, p3 = torch.linalg.matrix_exp(big)[:n].split(n, 1)
        factors = tableau(matrix[None, ..., None] if coupled else matrix[None], toys.tensor([1.0]), coupled)
        for actual, expected in zip(factors[3:], (e, p1, 2 * p2, 2 * p2 - 4 * p3, 4 * p3 - p2), strict=True):
            assert (actual.reshape(n, n) - expected).abs().max() < 1e-12


def test_the_error_follows_the_tolerance(kdv):
    start, t = 2 * bump(kdv.x, 3), [0, 0.3, 2]
    exact = kdv.predict(start, t, rtol=1e-11).u
    for rtol in (1e-4, 1e-6, 1e-8):
        assert rtol / 100 < sr.relative_error(kdv.predict(start, t, rtol=rtol).u, exact) < 100 * rtol


def test_members_have_their_own_times_steps_and_statuses():
    pde = pde_of(lambda s: -0.1 * s.k**2, lambda s, u: s.to_spectrum(s.to_grid(u) ** 2), 16)
    equation = sr.identify(pde.simulate(0.3 * pde.x.cos(), times(2, 21), 0.005))
    ones = torch.ones(16, dtype=torch.float64)
    starts = torch.stack([ones, -ones, math.nan * ones, -ones + 0.1 * pde.x.cos()])
    t = toys.tensor([[0, 0.5, 2], [1, 2, 2], [0, 1, 2], [0, 1, 2]])
    forecast = equation.predict(starts, t)
    assert forecast.status.tolist() == [1, 0, 1, 0]
    assert forecast.failed_at[[0, 2]].tolist() == pytest.approx([1, 0], abs=1e-3)  # u = 1 / (1 - t)
    toys.close(forecast.u[:2, 1, 0], [2, -0.5], 1e-4)
    assert forecast.u[0, 2].isnan().all() and torch.equal(forecast.u[1, 1], forecast.u[1, 2])
    toys.close(forecast.u[3], equation.predict(starts[3], t[3]).u[0], 1e-12)
    assert equation.predict(starts[3], t[3], max_steps=2).status.tolist() == [sr.Status.OUT_OF_STEPS]


def test_a_shifted_start_gives_a_shifted_forecast(kdv):
    start = bump(kdv.x)
    toys.close(kdv.predict(start.roll(5), [0, 1]).u, kdv.predict(start, [0, 1]).u.roll(5, -1), 1e-10)


def test_gradients_reach_the_start_and_the_parameters():
    _, data = KINDS["parameters"]()
    equation = sr.identify(data)

    def end(scale, nu):
        return equation.predict(scale * data.u[0, 0], [0, 0.5], nu, rtol=1e-10).u[0, -1, 3]

    inputs = [toys.tensor(value).requires_grad_() for value in (1.0, [0.15])]
    assert torch.autograd.gradcheck(end, inputs, eps=1e-4, check_forward_ad=True)


def test_a_start_that_the_grid_cannot_follow_gets_a_warning(kdv):
    with pytest.warns(sr.ReliabilityWarning, match="under-resolved"):
        kdv.predict(30 * bump(kdv.x, 10), [0, 0.1], rtol=1e-4)


def test_a_wrong_start_is_refused(kdv):
    with pytest.raises(sr.InputError, match="From trajectories"):
        kdv.predict(np.ones((2, 3, 64)), [0, 1])


@pytest.mark.parametrize("points", [32, 45, (17, 24), (20, 15)])
def test_the_compiled_solver_matches_pytorch(points, monkeypatch):
    def along(pde, values):
        return values if len(pde.grid.shape) == 1 else values[0] - 2 * values[1]

    def linear(pde, nu):
        return -nu * pde.k.square().sum_to_size(pde.k.shape[-len(pde.grid.shape) :]) - 1j * along(pde, pde.k)

    def nonlinear(pde, u_hat, nu):
        (a, b), slope = pde.to_grid(u_hat).unbind(1), pde.to_grid(1j * along(pde, pde.k) * u_hat[:, 0])
        return pde.to_spectrum(torch.stack([0.1 - a * b * b, a * a - b * slope], 1))

    length = toys.TAU if isinstance(points, int) else (toys.TAU, toys.TAU)
    pde = pde_of(linear, nonlinear, points, length, fields=["a", "b"], degree=3, parameters={"nu": 0.1})
    x, y = (pde.x, 0 * pde.x) if isinstance(points, int) else pde.x
    start = torch.stack([bump(x) * bump(y, 1), 0.5 * (x + y).sin() + 0.2 * y.sin()])
    each = ["a_{0}", "b_{0}", "nu a_{0}{0}", "nu b_{0}{0}", "b a_{0}"]
    terms = ["1", "a^2", "a b^2", *(term.format(axis) for term in each for axis in "xy"[: start.ndim - 1])]
    equation = sr.identify(pde.simulate(start, times(1, 21), 0.002, {"nu": [0.1, 0.3]}), terms)
    starts, nu = sr.perturb(start, pde.grid, 11, 0.2), np.linspace(0.1, 0.3, 11)
    starts[3] = torch.nan
    compiled = equation.predict(starts, [0, 0.2, 0.2, 1], nu)
    monkeypatch.setattr("sropinf_torch.equation.adaptive.numba_works", lambda: False)
    plain = equation.predict(starts, [0, 0.2, 0.2, 1], nu)
    assert compiled.status.tolist() == plain.status.tolist() == [0, 0, 0, 1] + [0] * 7
    toys.close(compiled.u.nan_to_num(), plain.u.nan_to_num(), 1e-10)
    toys.close(plain.u[0, -1], pde.simulate(starts[0], [0, 1], 0.002).u[0, -1], 1e-4)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_plane_whose_linear_part_grows_is_forecast_for_long(compiled, monkeypatch):
    pde, start = toys.fronts_2d()
    equation = sr.identify(pde.simulate(start, times(0.5, 21), 0.001), ["u", "u^3", "u_xx", "u_yy"])
    monkeypatch.setattr("sropinf_torch.equation.adaptive.numba_works", lambda: compiled)
    forecast = equation.predict(start, [0, 14], rtol=1e-5)
    assert forecast.status.tolist() == [0]
    toys.close(forecast.u[0, -1], pde.simulate(start, [0, 4], 0.02).u[0, -1], 1e-4)
