"""Orbits and exponents of learned models, against published values and the full solver."""

import pytest
import torch
import toys

import sropinf_torch as sr
from sropinf_torch.experiment.config.settings import load_config
from sropinf_torch.experiment.run.cache import Cache
from sropinf_torch.experiment.run.simulation import make_pde, simulate_splits
from sropinf_torch.experiment.show.screen import Screen

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quietly")]
UNHURRIED = {"max_seconds": 3600}  # so that a busy machine gets the same results


def preset(name):
    settings = load_config([name], {}).simulation
    settings = settings.model_copy(update={"splits": {"train": settings.splits["train"]}})
    pde = make_pde(settings, torch.device("cpu"))
    return pde, simulate_splits(pde, settings, Cache(), Screen(quiet=True))["train"]


@pytest.fixture(scope="module")
def chaos():
    """4,000 snapshots of Kuramoto-Sivashinsky with period 22, on 48 points, and the equation learned from them."""
    pde, k, t = sr.KuramotoSivashinsky(1, 64, 22), toys.points(64), toys.times(1999.5, 4000)
    start = pde.simulate(k.cos() + 0.5 * (2 * k).sin() + 0.3 * (3 * k + 1).cos(), [0, 200], 0.01).u[0, -1]
    spectra = torch.fft.rfft(pde.simulate(start, t, 0.01).u, norm="forward")
    data = sr.Snapshots(torch.fft.irfft(spectra[..., :24], 48, norm="forward"), t, 22)
    return sr.identify(data), data


def test_one_chaotic_record_gives_the_published_orbits_and_equilibrium(chaos):
    orbits = sr.find_orbits(*chaos, **UNHURRIED)
    periodic = [(round(o.period, 1), round(abs(float(o.shift)), 2)) for o in orbits if o.period]
    assert {(32.8, 10.96), (33.5, 4.04), (34.6, 9.60)} <= set(periodic) and len(set(periodic)) == len(periodic)
    (second,) = [o for o in orbits if round(float(o.u.square().mean() / 2), 4) == 0.4382]
    assert second.kind == "equilibrium" and second.neutral == ("x", "mean")
    assert second.exponents[:2].tolist() == pytest.approx([0.1390 + 0.2384j, 0.1390 - 0.2384j], abs=7e-5)


def test_random_guesses_give_both_published_travelling_waves(chaos):
    model, data = chaos
    guesses = sr.perturb(data.u[0, 0], data.grid, 200, 1.0, harmonics=(1, 2, 3, 4))
    orbits = sr.find_orbits(model, guesses=guesses, **UNHURRIED)
    speeds = [abs(float(o.speed)) for o in orbits if o.kind == "travelling wave"]
    assert sorted(speeds) == pytest.approx([0.34954, 0.73699], abs=1e-5)


def test_its_lyapunov_exponents_are_the_published_ones(chaos):
    model, data = chaos
    exponents = sr.lyapunov(model, data.u[0, ::500], 9).mean(0).tolist()
    assert exponents[0] == pytest.approx(0.048, abs=0.005)
    assert exponents[4:] == pytest.approx([-0.189, -0.256, -0.290, -0.310, -1.963], abs=0.01)


def test_the_papers_model_has_the_beating_wave_as_a_stable_orbit():
    _, data = preset("multi")
    model = sr.fit(data, 20, (1e-13, 1e-7), template=1)
    orbit = sr.find_orbits(model, data, **UNHURRIED)[0]
    assert (orbit.period, float(orbit.shift)) == pytest.approx((0.4555, -0.0316), abs=5e-5)
    assert orbit.stability == "stable"
    # Two are zero, for time and the shift, and the next belong to the slowest pair of Floquet exponents.
    toys.close(sr.lyapunov(model, orbit.u[0], 4, 200)[0, 2:].mean(), orbit.exponents[0].real, 0.05)


def test_the_full_solver_confirms_the_modulated_wave_of_kolmogorov_flow(kolmogorov_run):
    pde, data = preset("kolmogorov")
    orbit = sr.find_orbits(sr.load_model(kolmogorov_run[0] / "sr_opinf.safetensors"), data, **UNHURRIED)[0]
    assert (orbit.kind, orbit.stability) == ("relative periodic orbit", "stable")
    u = pde.simulate(orbit.u[0], [0, orbit.period / 2, orbit.period], 0.01).u[0]
    halfway, back = (pde.grid.shift(orbit.u[0], [share * float(orbit.shift), 0]) for share in (0.5, 1))
    assert (u[2] - back).norm() < 0.005 * back.norm() and (u[1] - halfway).norm() > 0.05 * back.norm()
