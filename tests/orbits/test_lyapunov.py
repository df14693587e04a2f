"""Lyapunov exponents of linear systems, which are the real parts of their eigenvalues."""

import exact
import pytest
import torch
import toys

import sropinf_torch as sr

X = toys.points(16)


def test_each_member_has_the_exponents_of_its_parameters_without_that_of_the_mean():
    model = exact.equation({"u_x": -2, "nu u_xx": 1}, 16, parameter=(0.1, 0.3))
    found = sr.lyapunov(model, 1 + X.cos(), 4, 50, transient=50, parameters=[0.1, 0.3])
    toys.close(found, toys.tensor([[0.1], [0.3]]) * toys.tensor([-1, -1, -4, -4]), 1e-5)


def test_a_state_at_rest_may_have_a_growing_mode():
    found = sr.lyapunov(exact.equation({"u": 0.5, "u_xx": 1}, 16), 0 * X, 4, 40)
    toys.close(found, [[0.5, -0.5, -0.5, -3.5]], 1e-4)


def test_a_reduced_model_has_those_of_its_modes_and_a_zero_for_its_shift(quietly):
    pde = sr.AdvectionDiffusion(1.0, 0.05, 16)
    data = pde.simulate(sr.perturb(X.cos(), pde.grid, 6, 0.3, harmonics=(2,)), toys.times(1, 11), 0.05)
    found = sr.lyapunov(sr.galerkin(pde, data, 3), data.u[:2, 0], duration=20, transient=50)
    toys.close(found, [[0, -0.05, -0.2, -0.2]] * 2, 1e-3)


def test_a_map_has_the_exponents_of_the_flow_that_it_steps(quietly):
    pde = sr.AdvectionDiffusion(0.1, 0.05, 16)
    data = pde.simulate(torch.stack([X.cos(), X.sin(), (2 * X).cos(), (2 * X).sin()]), toys.times(1, 3), 0.5)
    model = sr.reproject(pde, data, 4, states="synthetic", dt=0.5, discrete=True)
    toys.close(sr.lyapunov(model, X.cos(), duration=20, transient=50), [[-0.05, -0.05, -0.2, -0.2]], 1e-3)


def test_a_failed_member_is_nan_with_a_warning():
    model = exact.equation({"u": -1, "u^2": 1, "u_xx": 1}, 16)
    with pytest.warns(sr.ReliabilityWarning, match="1 of 2 forecast"):
        found = sr.lyapunov(model, torch.stack([2 + 0 * X, 0.1 * X.cos()]), 1, 20, transient=20)
    assert found[0].isnan().all() and float(found[1]) == pytest.approx(-1, abs=1e-4)


def test_an_exponent_that_is_too_fast_is_nan_with_a_warning(monkeypatch):
    monkeypatch.setattr("sropinf_torch.orbits.lyapunov._INTERVALS", (10, 10))
    with pytest.warns(sr.ReliabilityWarning, match="too fast"):
        found = sr.lyapunov(exact.equation({"u": -0.1, "u_xx": 20}, 16), X.cos(), 2, 10)
    assert float(found[0, 0]) == pytest.approx(-0.1) and found[0, 1].isnan()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"count": 17}, "only 16"), ({"duration": 0}, "duration"), ({"transient": -1}, "transient")],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(sr.InputError, match=words):
        sr.lyapunov(exact.equation({"u": -1}, 16), X, **arguments)


def test_an_emulator_has_the_exponents_of_its_recurrence(quietly):
    t = toys.times(10, 51)[:, None]
    data = sr.Snapshots((-0.1 * t).exp() * (X - t).cos() + (-0.3 * t).exp() * (2 * X - t).sin(), t[:, 0], toys.TAU)
    found = sr.lyapunov(sr.emulate(data, memory=1), data.u[0, 0], 4, 20, transient=60)
    toys.close(found, [[-0.1, -0.1, -0.3, -0.3]], 0.05)
