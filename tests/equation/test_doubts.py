"""Random and tiny starts, single waves and stand-in terms give the right answer, or a warning."""

import numpy as np
import pytest
import torch
import toys
from scipy.linalg import expm
from toys import TAU, bare, pde_of, times

import sropinf_torch as sr
from sropinf_torch.errors import collecting_warnings

X, T = np.arange(64) * TAU / 64, np.linspace(0, 2, 101)
D = np.fft.ifft(1j * np.fft.fftfreq(64, 1 / 64)[:, None] * np.fft.fft(np.eye(64), axis=0), axis=0).real


def white(seed, shape=64):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def noisy(u, share, seed=0):
    return torch.as_tensor(u, device="cpu") + share * float(u.std()) * white(seed, u.shape)


def forecast(equation, *arguments, **options):
    """Return the fields and the codes of the warnings."""
    with collecting_warnings() as notices:
        return equation.predict(*arguments, **options).u, [notice.code for notice in notices]


def linear_flow(symbol, start):
    """The exact solution, where `symbol` gives the rate of each wavenumber."""
    return np.fft.irfft(np.fft.rfft(start) * np.exp(symbol(np.arange(len(start) // 2 + 1)) * T[:, None]), len(start))


@pytest.fixture(scope="module")
def rolls():
    """Swift-Hohenberg, and a run of it from a random start."""
    parts = lambda s: 0.3 - (1 - s.k**2) ** 2, lambda s, u: -s.to_spectrum(s.to_grid(u) ** 3)
    pde = pde_of(*parts, 64, 8 * np.pi, degree=3)
    return pde, pde.simulate(0.1 * white(0), times(30, 76), 0.01)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("size", [0.004, 1e-4])
def test_a_start_no_stronger_than_the_training_noise_grows(rolls, noise, size):
    pde, data = rolls
    equation = sr.identify(sr.Snapshots(noisy(data.u, noise), data.t, grid=data.grid))
    assert equation.report["trusted"] and equation.report["noise"] == pytest.approx(noise, rel=0.2)
    assert "varying_coefficients" not in equation.report["warning_codes"]
    start = size * white(1)
    u, codes = forecast(equation, start, times(50, 6))
    assert codes == []
    toys.close(u[0, 0], start, 1e-15)
    toys.close(u[0, -1], pde.simulate(start, [0, 50], 0.02).u[0, -1], 0.1 if noise else 1e-3)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_start_below_the_solvers_tolerance_grows(backend):
    pde = pde_of(lambda s: 1 - s.k**2, lambda s, u: -s.to_spectrum(s.to_grid(u) ** 2), 16)
    equation = sr.identify(bare(pde.simulate(0.5 + 0.3 * pde.x.sin(), times(3, 61), 0.005)))
    u = equation.predict(1e-10 + 0 * pde.x, [0, np.log(1e10)], backend=backend).u
    toys.close(u[0, -1], 0.5 + 0 * pde.x, 0.01)  # the logistic curve's midpoint


def test_only_a_start_with_the_training_noise_is_filtered_and_a_warning_says_so(tmp_path):
    _, data = toys.burgers()
    u = torch.fft.irfft(torch.fft.rfft(data.u), 128) * 4
    sr.identify(sr.Snapshots(noisy(u, 0.01), data.t, TAU)).save(tmp_path / "e.safetensors")
    equation = sr.load_model(tmp_path / "e.safetensors")
    starts = torch.stack([noisy(u, share, 1)[0, 0] for share in (0.01, 0, 0.001, 0.05)])
    with pytest.warns(sr.ReliabilityWarning, match="1 of 4 start.s. have the noise"):
        first = equation.decode(equation.encode(starts))
    assert (first[0] - u[0, 0]).norm() < 0.7 * (starts[0] - u[0, 0]).norm()
    toys.close(first[1:], starts[1:], 1e-15)
    equation.filters_noise = False
    toys.close(equation.decode(equation.encode(starts)), starts, 1e-15)


def test_the_shortest_wave_is_not_dropped_in_silence():
    equation = sr.identify(sr.Snapshots(linear_flow(lambda k: -1j * k, np.exp(np.cos(X))), T, TAU))
    assert "under_resolved" in forecast(equation, 1.5 + 0.5 * np.sin(X) + 0.02 * np.cos(32 * X), T)[1]


@pytest.mark.parametrize(
    ("symbol", "terms"),
    [
        (lambda k: -0.5 * k**2, {"u_xx": 0.5}),
        (lambda k: -0.01 * k**2, {"u_xx": 0.01}),
        (lambda k: -3j * k, {"u_x": -3}),
    ],
)
def test_a_random_start_is_not_noise(symbol, terms):
    equation = sr.identify(sr.Snapshots(linear_flow(symbol, white(0, 63).numpy()), T, TAU))
    assert equation.report["trusted"] and equation.report["noise"] == 0
    assert equation.terms == pytest.approx(terms, rel=1e-4)


@pytest.mark.parametrize(("waves", "decay", "noise"), [(1, 0, 0.01), (1, 0, 0.001), (4, 0, 0.05), (1, 0.5, 0.01)])
@pytest.mark.parametrize("seed", range(2))
def test_one_noisy_sine_gives_the_simplest_equation_and_a_rival(waves, decay, noise, seed):
    u = np.sin(waves * (X - 0.6 * T[:, None])) * np.exp(-decay * T[:, None])
    equation = sr.identify(sr.Snapshots(noisy(u, noise, seed), T, TAU))
    assert equation.terms == pytest.approx({"u_x": -0.6} | ({"u": -decay} if decay else {}), rel=0.01)
    assert equation.report["trusted"] and equation.report["rival"]


def run_of(matrix, source=0 * X):
    """Snapshots of u_t = matrix u + source, from a bump."""
    step, u = expm(0.02 * np.block([[matrix, source[:, None]], [np.zeros(65)]])), np.r_[np.exp(2 * np.cos(X - 1)), 1]
    return np.array([u] + [u := step @ u for _ in T[1:]])[:, :64]


@pytest.mark.parametrize(
    ("matrix", "source", "noise", "expected"),
    [
        (D @ np.diag(0.05 + 0.01 * np.sin(X)) @ D, 0, 0, "verdict"),
        (D @ np.diag(0.05 + 0.01 * np.sin(X)) @ D, 0, 0.001, "doubtful_forcing"),
        (0.05 * D @ D + np.diag(0.1 * np.cos(X)), 0, 0, "verdict"),
        (0.05 * D @ D - np.diag(1 + 0.03 * np.sin(X)) @ D, 0, 0, "varying_coefficients"),
        (0.05 * D @ D, 1, 0, None),
        (0.05 * D @ D - D, 1, 0.003, None),
    ],
)
def test_a_forcing_is_told_from_a_varying_coefficient_or_doubted(matrix, source, noise, expected):
    equation = sr.identify(sr.Snapshots(noisy(run_of(matrix, source * np.sin(2 * X)), noise), T, TAU))
    codes = [code for code in equation.report["warning_codes"] if code != "rival_equation"]
    assert codes == ([expected] if expected else [])
    assert expected != "verdict" or "coefficients that vary in space" in equation.report["cause"]


def test_a_field_that_starts_flat_is_not_called_under_resolved():
    left, right = (toys.bump(toys.points(60) + sign * times(3, 61)[:, None]) for sign in (1, -1))
    u = torch.stack([left + right, 1e5 + right - left], 1)[None]
    u[:, 0, 1] += 1e-11 * white(0, 60)
    equation = sr.identify(sr.Snapshots(u, times(3, 61), TAU))
    assert forecast(equation, u[:, 0], [0, 1e-12, 1])[1] == []


@pytest.mark.slow
def test_the_euler_equations_are_forecast_without_a_false_warning(shared_data):
    u = torch.from_numpy(np.load(shared_data / "opinf_euler.npy").reshape(3, 400, 200)).permute(2, 0, 1)[None]
    equation = sr.identify(sr.Snapshots(u[:, :140], np.arange(140), 2))
    found, codes = forecast(equation, u[:, 0], np.arange(200))
    assert codes == [] and (found - u)[:, 140:].norm() < 0.01 * (u - equation.time_mean)[:, 140:].norm()
