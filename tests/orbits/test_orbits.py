"""Solutions that are known exactly, and what the search makes of copies, budgets and bad input."""

import math
from functools import cache

import exact
import numpy as np
import pytest
import torch
import toys
import waves

import sropinf_torch as sr
from sropinf_torch.orbits import search, shooting, stability

X = toys.points(16)


@cache
def chaos():
    model = exact.kuramoto_sivashinsky()
    k = toys.points(32)
    start = model.predict(k.cos() + 0.5 * (2 * k).sin() + 0.3 * (3 * k + 1).cos(), [0, 100]).u[:, -1]
    return model, exact.run(model, start, toys.times(100, 201))


@pytest.fixture(scope="module")
def beat(beating):
    """The paper's beating wave as a reduced model's orbit, and the same model."""
    model = sr.fit(beating, 8, 1e-9)
    return model, sr.find_orbits(model, beating)[0]


def test_a_soliton_travels_at_a_third_of_its_height():
    model, x = exact.equation({"u u_x": -1, "u_xxx": -1}, 96, 40), toys.points(96, 40)
    t = toys.times(4, 9)
    data = sr.Snapshots(3 * 1.2 / torch.cosh(1.2**0.5 / 2 * ((x - 1.2 * t[:, None]) % 40 - 20)) ** 2, t, 40)
    (wave,) = sr.find_orbits(model, data)
    assert (wave.kind, wave.period, wave.stability) == ("travelling wave", None, "marginal")
    assert float(wave.speed) == pytest.approx(1.2, rel=1e-5) and wave.distance < 1e-5
    toys.close(model.predict(wave.u[0], wave.t).u[0], wave.u, 1e-3)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_reduced_model_of_a_soliton_has_its_speed_and_frequency(noise, quietly):
    x, t = toys.points(128, 20).numpy() - 10, toys.times(2, 41).numpy()
    u = waves.soliton(x, t) + noise * np.random.default_rng(0).normal(size=(41, 128))
    data = sr.Snapshots(u, t, 20)
    (wave,) = sr.find_orbits(sr.fit(data, 1), data)
    assert (wave.kind, wave.symmetries, wave.stability) == ("travelling wave", ("x", "phase"), "marginal")
    toys.close(wave.speed, [1, 2.5], 1e-5 + noise)


def test_a_wave_that_closes_as_given_does_not_slide_along_its_family():
    """Every height decays alike, so slowly that only a long way off is the residual any smaller."""
    (wave,) = sr.find_orbits(exact.equation({"u_x": -1, "u": -1e-6}, 16), guesses=X.cos())
    toys.close(wave.u[0], X.cos(), 1e-3)
    assert 1e-6 < wave.residual < 1e-4 and float(wave.speed) == pytest.approx(1)


def test_a_plane_wave_turns_at_its_frequency_and_has_its_eigenvalues():
    model = exact.equation({"u": 5, "u_xx": 1 + 0.5j, "|u|^2 u": -1 - 0.3j}, 8)
    (wave,) = sr.find_orbits(model, guesses=1.8 * torch.exp(1j * X[::2]) + 0.05)
    assert (wave.kind, wave.symmetries, wave.neutral) == ("rotating wave", ("x", "phase"), ("phase",))
    toys.close(wave.speed, [0, -0.5 - 0.3 * 4], 1e-7)
    toys.close(wave.u[0].abs(), [2.0] * 8, 1e-7)
    # The side bands exp(i (1 + 1) x) and exp(i (1 - 1) x) couple in pairs.
    c, g = 1 + 0.5j, 4 * (1 + 0.3j)
    bands = torch.linalg.eigvals(torch.tensor([[-3 * c - g, -g], [-g.conjugate(), (c - g).conjugate()]]))
    assert float((wave.exponents[:2] - bands[bands.real.argmax()]).abs().min()) < 1e-5 and wave.distance is None


def test_a_linear_system_has_its_eigenvalues_without_the_mean_or_the_nyquist_mode():
    (rest,) = sr.find_orbits(exact.equation({"u_x": -2, "u_xx": 0.1}, 16), guesses=3 + X.cos(), count=4)
    assert (rest.kind, rest.neutral, rest.stability) == ("equilibrium", ("mean",), "stable")
    toys.close(rest.exponents, [-0.1 + 2j, -0.1 - 2j, -0.4 + 4j, -0.4 - 4j], 1e-8)
    toys.close(rest.u, 3, 1e-8)


def test_the_datas_parameters_are_those_of_the_solutions():
    model = exact.equation({"nu u": 1, "u_xx": 1, "u^3": -1}, 16, parameter=(0.2, 0.8))
    data = exact.run(model, 0.5 + 0.1 * X.cos(), toys.times(8, 17), toys.tensor([[0.25], [0.64]]))
    toys.close(sr.find_orbits(model, data[1])[0].u, 0.8, 1e-8)
    toys.close(sr.find_orbits(model, data, parameters=0.36)[0].u, 0.6, 1e-8)
    with pytest.raises(sr.InputError, match="one value of nu"):
        sr.find_orbits(model, data)


def test_a_reduced_model_has_the_beating_wave(beat):
    model, orbit = beat
    assert (orbit.kind, orbit.neutral) == ("relative periodic orbit", ("time", "x"))
    assert (orbit.period, float(orbit.shift)) == pytest.approx((0.45554, -0.03163), abs=2e-4)
    assert float(orbit.speed) == pytest.approx(float(orbit.shift) / orbit.period) and orbit.distance < 2e-3
    toys.close(model.layout.grid.shift(orbit.u[0], orbit.shift[0]), orbit.u[-1], 1e-7)
    toys.close(model.predict(orbit.u[0], orbit.t, rtol=1e-9).u[0], orbit.u, 1e-6)


def test_shifted_and_repeated_copies_are_one_orbit_with_the_least_period(beat):
    model, orbit = beat
    guesses = torch.stack([orbit.u[0], orbit.u[40].roll(9), orbit.u[90]])
    found = sr.find_orbits(model, guesses=guesses, periods=[3 * 0.455, 0.46, 0.9])
    assert [o.period for o in found] == pytest.approx([orbit.period]) and (found.tried, found.converged) == (3, 3)


def test_mirror_images_are_one_wave_and_a_steady_state_is_not_called_periodic():
    model, k = exact.kuramoto_sivashinsky(), toys.points(32)
    found = sr.find_orbits(model, guesses=sr.perturb(k.sin(), model.grid, 16, 1.0, harmonics=(1, 2, 3, 4)))
    wave = next(o for o in found if o.kind == "travelling wave")
    copies = torch.stack([wave.u[0], -wave.u[0].flip(0), wave.u[0].roll(5)])
    found = sr.find_orbits(model, guesses=copies + 1e-3 * k.cos(), periods=[4, 0, 0])
    assert [o.period for o in found] == [None] and found.converged == 3


def test_a_fast_wave_keeps_its_whole_turns_in_the_speed(beating):
    model = exact.equation({"u_xx": -1, "u_xxxx": -4 / 87, "u u_x": -1, "u_x": -12}, 48)
    start = torch.fft.irfft(torch.fft.rfft(beating.u[0, 0], norm="forward")[:24], 48, norm="forward")
    (orbit,) = sr.find_orbits(model, guesses=start, periods=0.45)
    assert float(orbit.speed) == pytest.approx(12 - 0.03163 / 0.45554, abs=1e-3)
    assert float(orbit.shift) == pytest.approx(float(orbit.speed) * orbit.period - toys.TAU)


def test_krylov_methods_and_several_segments_give_what_one_dense_shot_gives(beat, monkeypatch):
    model, orbit = beat
    linear = exact.equation({"u_x": -2, "u_xx": 0.1, "u": -0.5}, 16)
    for module in (shooting, stability):
        monkeypatch.setattr(module, "DENSE_SIZE", 0)
    monkeypatch.setattr("sropinf_torch.orbits.guesses.segments_needed", lambda *_: [3])
    (other,) = sr.find_orbits(model, guesses=1.001 * orbit.u[0], periods=0.45, count=2)
    assert other.period == pytest.approx(orbit.period, rel=1e-7)
    toys.close(other.exponents.real, orbit.exponents[:2].real, 1e-3)
    (rest,) = sr.find_orbits(linear, guesses=X.cos(), count=3)
    toys.close(rest.exponents, [-0.5, -0.6 + 2j, -0.6 - 2j], 1e-6)


def test_an_unstable_guess_gets_more_segments():
    model = exact.equation({"u": 1, "u_xx": 5}, 16)
    flow = search.Flow(model, X.cos()[None], None)
    assert shooting.segments_needed(flow, torch.zeros(3, 16).double(), toys.tensor([1, 4, 13])) == [1, 3, 8]


def test_the_budget_is_kept_and_progress_rises_to_one():
    fractions = []
    found = sr.find_orbits(*chaos(), max_guesses=4, max_period=40, progress=fractions.append)
    assert found.tried == 4 and fractions == sorted(fractions) and fractions[-1] == 1
    assert [o.distance for o in found] == sorted(o.distance for o in found)
    with pytest.warns(sr.ReliabilityWarning, match="ran out of time"):
        assert sr.find_orbits(*chaos(), max_seconds=1e-9) == []


def test_finding_none_is_a_plain_result():
    model = exact.equation({"1": 1, "u_xx": 1}, 16)
    found = sr.find_orbits(model, exact.run(model, X.cos(), toys.times(2, 21)))
    assert found == [] and found.tried > 0 and found.converged == 0


def test_a_model_that_is_not_trusted_gets_a_warning():
    model = exact.equation({"u": -1}, 16)
    model.report = {"trusted": False, "verdict": "It is poor."}
    with pytest.warns(sr.ReliabilityWarning, match="not trusted.*It is poor") as caught:
        sr.find_orbits(model, guesses=X.cos())
    assert caught[0].message.code == "verdict" and caught[0].filename == __file__


def test_no_tensor_strays_to_the_default_device(beating, beat):
    model, data = chaos()
    with torch.device("meta"):
        found = [*sr.find_orbits(model, data, max_guesses=6), *sr.find_orbits(beat[0], beating, max_guesses=2)]
        exponents = sr.lyapunov(model, data.u[0, 0], 2, 5)
    assert {x.device.type for x in (exponents, *(o.exponents for o in found))} == {"cpu"} and found


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "give data"),
        ({"data": X}, "pass Snapshots"),
        ({"data": sr.Snapshots(X.expand(3, -1), [0, 1, 2], 5.0)}, "another domain"),
        ({"guesses": X[:5]}, "has shape"),
        ({"guesses": X * math.nan}, "NaN"),
        ({"guesses": X.expand(2, -1), "periods": [1, 2, 3]}, "3 entries for 2 guesses"),
        ({"guesses": X, "periods": -1}, "each of periods"),
        ({"guesses": X, "parameters": 1}, "without parameters"),
        ({"guesses": X, "max_guesses": 0}, "max_guesses"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(sr.InputError, match=words):
        sr.find_orbits(exact.equation({"u": -1}, 16), **arguments)


def test_a_model_in_discrete_time_is_refused(quietly):
    data, model = toys.kinds()["discrete"]()
    with pytest.raises(sr.InputError, match="discrete time"):
        sr.find_orbits(model, data)
