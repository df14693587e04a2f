import pytest
import torch
import toys
from toys import close, tensor

import sropinf_torch as sr

CASES = {
    "two fields": toys.shallow_water,
    "cubic": toys.cubic,
    "parameter": lambda: toys.burgers({"nu": tensor([0.1, 0.2])}, 2),
    "2-D": toys.vortices,
}


def same_operators(one, other, tolerance, parameters=None):
    expected = other.operators(parameters)
    assert one.operators(parameters).keys() == expected.keys()
    size = max(float(operator.abs().max()) for operator in expected.values() if operator.numel())
    for name, operator in one.operators(parameters).items():
        torch.testing.assert_close(operator, expected[name], rtol=0, atol=tolerance * size)


def test_galerkins_operators_are_the_inner_products_of_equations_10_20_and_22(single):
    model, grid = sr.galerkin(sr.KuramotoSivashinsky(), single, 5), single.grid
    d, phi, o = grid.derivative, model.modes, model.operators()
    linear, bilinear = -d(d(phi)) - 4 / 87 * d(d(d(d(phi)))), -d(phi[:, None] * phi) / 2
    slope = -torch.sin(grid.x[0])
    close(o["A"], grid.inner(phi[:, None], linear), 1e-9)
    close(o["B"], grid.inner(phi[:, None, None], bilinear), 1e-10)
    close(o["C"][0], grid.inner(phi[:, None], d(phi)), 1e-12)
    close(o["Q"][0], grid.inner(slope, bilinear), 1e-10)
    close(o["s"][0, 0], grid.inner(slope, d(phi)), 1e-12)


@pytest.mark.parametrize("states", ["snapshots", "synthetic"])
@pytest.mark.parametrize("template", [1, "none"])
def test_reprojection_recovers_galerkin(single, states, template):
    pde = sr.KuramotoSivashinsky()
    black_box = sr.reproject(lambda u: pde.rhs(u).numpy(), single, 5, states=states, template=template)
    same_operators(black_box, sr.galerkin(pde, single, 5, template=template), 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_reprojection_recovers_galerkin_beyond_the_paper(case):
    pde, data = CASES[case]()
    parameters = [0.13] if case == "parameter" else None
    same_operators(sr.reproject(pde, data, 4, states="synthetic"), sr.galerkin(pde, data, 4), 1e-8, parameters)


def test_a_time_stepper_recovers_galerkin_to_first_order_in_its_step():
    pde, data = toys.burgers()
    exact, misses = sr.galerkin(pde, data, 4).weights, []
    for dt in (1e-4, 1e-5):
        model = sr.reproject(lambda u, dt=dt: pde.simulate(u, [0, dt], dt).u[:, 1], data, 4, states="synthetic", dt=dt)
        misses.append(float((model.weights - exact).norm() / exact.norm()))
    assert misses[1] < 1e-4 and misses[0] / misses[1] == pytest.approx(10, rel=0.02)


def test_the_discrete_form_recovers_the_galerkin_map_and_its_trajectory():
    pde, data = toys.burgers(members=12)

    def euler(u):
        return u + 0.05 * pde.rhs(u)

    model = sr.reproject(euler, data, 3, states="trajectory", dt=0.05, discrete=True)
    continuous = sr.galerkin(pde, data, 3, template="none")
    close(model.operators()["A"], torch.eye(3) + 0.05 * continuous.operators()["A"], 1e-8)
    close(model.operators()["B"], 0.05 * continuous.operators()["B"], 1e-8)
    y0 = model.encode(data.u[:, 0])
    stepped = continuous.integrate(y0, data.t[::10], method="euler", max_step=0.05)
    close(model.integrate(y0, data.t[::10]).y, stepped.y, 1e-8)
    with pytest.raises(sr.InputError, match="whole multiples"):
        model.integrate(y0, [0, 0.07])


def test_too_few_or_too_alike_samples_are_refused(single):
    pde = sr.KuramotoSivashinsky()
    with pytest.raises(sr.InputError, match="too few samples .* needs 119, and there are 101"):
        sr.reproject(pde, single, 14)
    repeated = sr.Snapshots(single.u[0, :8].repeat(5, 1), single.t[:40], toys.TAU)
    with pytest.raises(sr.InputError, match="rank-deficient matrix, rank 8 of 20"):
        sr.reproject(pde, repeated, 5)


def test_a_pde_of_higher_degree_than_stated_is_noticed():
    pde, data = toys.cubic()
    with pytest.warns(sr.ReliabilityWarning, match="unexplained"):
        sr.reproject(pde, data, 3, states="synthetic", degree=1)
    pde.degree = 2
    with pytest.raises(sr.InputError, match="not a polynomial of degree 2"):
        sr.galerkin(pde, data, 3)
