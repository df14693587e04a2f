"""The paper's wave from four sensors, the Kuramoto-Sivashinsky case of the DAPPER package, and a viscosity."""

import math

import pytest
import torch
import toys

import sropinf_torch as sr

T = toys.times(10, 201)
SENSORS = [0, 64, 128, 192]


def normal(shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def rms(u):
    return float(u.square().mean().sqrt())


def from_four_sensors(model, truth, seed):
    """Return the estimate and the truth, which is moved to a random position and read with 10% noise."""
    truth = model.grid.shift(truth, 100 * normal((), seed))
    noise = 0.1 * rms(truth)
    values = truth[:, SENSORS] + noise * normal((len(T), 4), seed)
    return sr.assimilate(model, sr.Observations(values, T, model.grid.x[0][SENSORS], noise), seed=seed), truth


@pytest.mark.slow
@pytest.mark.usefixtures("quietly")
def test_four_sensors_follow_each_new_run_of_the_papers_wave(burn_in):
    pde, wave = sr.KuramotoSivashinsky(), burn_in.u[0, -1]
    model = sr.fit(pde.simulate(sr.perturb(wave, pde.grid, 10, 0.1, seed=2000), T[::2]), 20, (1e-13, 1e-7), template=1)
    errors, ratios = [], []
    for seed, run in enumerate(pde.simulate(sr.perturb(wave, pde.grid, 20, 0.12, seed=523), T).u):
        estimate, truth = from_four_sensors(model, run, seed)
        errors.append(rms((estimate.u - truth)[100:]) / rms(truth[100:]))
        ratios.append(rms(estimate.spread[100:]) / rms((estimate.u - truth)[100:]))
    print(f"errors {min(errors):.2%} to {max(errors):.2%}, spread over error {min(ratios):.2f} to {max(ratios):.2f}")
    assert max(errors) < 0.03 and min(ratios) > 0.5 and max(ratios) < 2


@pytest.mark.slow
@pytest.mark.usefixtures("quietly")
def test_four_sensors_tell_an_unseen_viscosity(run_train, burn_in):
    model, pde = sr.load_model(run_train("parametric")[0] / "sr_opinf.safetensors"), sr.KuramotoSivashinsky()
    values = [4 / 86.75, 4 / 87.25] * 2
    runs = pde.simulate(sr.perturb(burn_in.u[0, -1], pde.grid, 4, 0.1, seed=523), T, parameters={"nu": values})
    for seed, (nu, run) in enumerate(zip(values, runs.u, strict=True)):
        estimate = from_four_sensors(model, run, seed)[0]
        found, spread, width = float(estimate.parameters[-1]), float(estimate.parameter_spread[-1]), 4 / 86.5 - 4 / 87.5
        print(f"off by {abs(found - nu) / spread:.2f} spreads, of {spread / width:.3f} of the range")
        assert abs(found - nu) < 3 * spread and spread < 0.1 * width


def chaos(seed, count):
    """A run with period 32 pi on 128 points, once per time unit."""
    pde = sr.KuramotoSivashinsky(nu=1.0, points=128, length=32 * math.pi)
    start = (pde.x / 16).cos() * (1 + (pde.x / 16).sin()) + 0.03 * normal(128, seed)
    data = pde.simulate(pde.simulate(start, [0, 200], 0.1).u[0, -1], toys.times(count - 1, count), 0.1)
    return sr.Snapshots(data.u, data.t, grid=pde.grid)


@pytest.fixture(scope="module")
def equation():
    with pytest.warns(sr.ReliabilityWarning, match="as in chaos"):
        return sr.identify(chaos(100, 300), ["u_xx", "u_xxxx", "u u_x"])


def analysis_errors(equation, seed, count, noise=1.0, knows_start=True, **options):
    """Every point is read with noise of variance 1."""
    run = chaos(seed, count)
    truth = run.u[0]
    start = truth[0] + 0.001**0.5 * normal(128, seed + 10) if knows_start else None
    readings = sr.Observations(truth + normal(truth.shape, seed + 20), run.t, noise=noise)
    return (sr.assimilate(equation, readings, start=start, seed=seed, **options).u - truth).square().mean(1).sqrt()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_twenty_members_follow_chaos_as_well_as_a_tuned_filter(equation, seed):
    print(error := float(analysis_errors(equation, seed, 2000, members=20).mean()))
    assert error <= 0.12


@pytest.mark.slow
@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize("seed", range(5))
def test_chaos_is_found_with_neither_a_start_nor_the_noise(equation, seed):
    print(error := float(analysis_errors(equation, seed, 400, None, knows_start=False)[200:].mean()))
    assert error <= 0.15


@pytest.mark.parametrize(("smooth", "most"), [(False, 0.2), (True, 0.15)])
def test_localisation_lets_eight_members_follow_chaos(equation, smooth, most):
    """Eight are fewer than its unstable directions, so one update of the whole field would lose it."""
    assert float(analysis_errors(equation, 0, 150, members=8, smooth=smooth).mean()) < most


def test_a_conserved_mean_that_no_training_state_has_is_found(equation):
    run = chaos(0, 120)
    truth = run.grid.shift(run.u[0], 0.3 * run.t) + 0.3  # The equation carries a field along at the speed of its mean.
    estimate = sr.assimilate(
        equation, sr.Observations(truth + normal(truth.shape, 0), run.t, noise=1), 32, truth[0] - 0.3
    )
    assert float(estimate.u[-1].mean()) == pytest.approx(float(truth[-1].mean()), abs=0.03)


@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize(("members", "sensors", "most"), [(64, slice(3, None, 8), 0.05), (6, slice(None), 0.15)])
def test_an_emulator_is_followed_between_its_steps(members, sensors, most):
    """Two trains of waves cross. With six members the update is local, and goes through the emulator's memory."""
    x, amplitudes = toys.points(48), normal((2, 8), 0)

    def field(t):
        k, angles = torch.arange(1, 9), (x[:, None] - t[:, None, None], x[:, None] + 0.6 * t[:, None, None])
        return sum((a * (k * angle + 3 * a).cos()).sum(-1) for a, angle in zip(amplitudes, angles, strict=True))

    model = sr.emulate(sr.Snapshots(field(toys.times(12, 121)), toys.times(12, 121), toys.TAU), memory=2)
    t = 20 + 0.13 * torch.arange(90) + 0.03 * normal(90, 1).clamp(-1, 1)
    truth, size = field(t), rms(field(t))
    values = (truth + 0.05 * size * normal(truth.shape, 2))[:, sensors]
    estimate = sr.assimilate(model, sr.Observations(values, t, x[sensors]), members)
    error = rms((estimate.u - truth)[60:])
    print(error / size, rms(estimate.spread[60:]) / size)
    assert error < most * size and error / 3 < rms(estimate.spread[60:]) < 3 * error
    assert rms(estimate.predict(t[-1:] + 0.35).u - field(t[-1:] + 0.35)) < 2 * most * size
