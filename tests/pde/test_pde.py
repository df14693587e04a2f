import numpy as np
import pytest
import torch
import toys
from toys import bump, close, tensor, times

import sropinf_torch as sr


class PlainKS(sr.KuramotoSivashinsky):
    """Overriding the nonlinear part turns the compiled stepper off."""

    def nonlinear(self, u_hat, nu):
        return super().nonlinear(u_hat, nu)


def test_kuramoto_sivashinsky_reaches_the_reference_values(burn_in):
    modes = torch.fft.rfft(burn_in.u[0])[:, 1:3].numpy() / 256
    np.testing.assert_allclose(modes[1], [-0.83709616 + 0.69603596j, -1.38151859 + 0.92608185j], rtol=0, atol=1e-7)
    np.testing.assert_allclose(modes[2], [-1.59685 + 1.08940j, -2.11050 - 1.19824j], rtol=0, atol=1e-3)


@pytest.mark.parametrize("points", [8, 64, 256])
def test_the_compiled_stepper_matches_the_plain_one(points):
    u0 = tensor(np.random.default_rng(0).standard_normal((11, points)))
    nu = {"nu": np.linspace(0.1, 0.2, 11)}
    compiled, plain = (
        kind(points=points).simulate(u0, [0, 0.05], 1e-3, nu) for kind in (sr.KuramotoSivashinsky, PlainKS)
    )
    close(compiled.u, plain.u, 1e-13)


@pytest.mark.parametrize(("nu", "order"), [(0.5, 2), (0.0, 3)])
def test_rk3cn_is_second_order_and_third_without_a_linear_part(nu, order):
    pde = toys.Burgers(nu, 16)
    ends = [pde.simulate(0.3 * pde.x.sin(), [0, 0.8], dt).u[0, 1] for dt in (0.02, 0.01, 0.005)]
    assert float(torch.log2((ends[0] - ends[1]).norm() / (ends[1] - ends[2]).norm())) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("points", [16, 17])
def test_products_are_dealiased(points):
    pde = toys.Burgers(0.0, points)
    close(pde.rhs((7 * pde.x).cos() + 1), 7 * (7 * pde.x).sin(), 1e-13)


def test_advection_diffusion_follows_its_solution_with_an_input_per_member():
    pde, t = sr.AdvectionDiffusion(nu=0.2, points=17), times(1, 41)
    gain = tensor([[1.0], [-2.0]])
    data = pde.simulate(pde.x.sin(), t, 1e-3, {"v": gain * (3 * t).cos()})
    expected = torch.exp(-0.2 * t)[:, None] * torch.sin(pde.x - (gain * (3 * t).sin() / 3)[..., None])
    close(data.u, expected, 1e-6)
    assert data.parameters.shape == (2, 41, 1) and data.parameter_names == ("v",)


@pytest.mark.parametrize("points", [(12, 16), (11, 13)])
def test_navier_stokes_matches_its_equation(points):
    pde = sr.NavierStokes2D(0.1, points)
    x, y = pde.x
    w = x.cos() + (2 * y).sin()  # psi = cos x + sin 2y / 4
    u, v = (2 * y).cos() / 2, x.sin()
    close(pde.rhs(w), u * x.sin() - v * 2 * (2 * y).cos() - 0.1 * (x.cos() + 4 * (2 * y).sin()), 1e-13)


def test_perturbations_follow_the_papers_draws():
    pde = sr.KuramotoSivashinsky(points=32)
    base, draws = bump(pde.x), np.random.default_rng(523 + 2).standard_normal((3, 2))
    wave = sum(a * (k * pde.x).cos() + b * (k * pde.x).sin() for k, (a, b) in zip((2, 3, 4), draws, strict=True))
    close(sr.perturb(base, pde.grid, 3, 0.12, seed=523)[2], base + 0.12 * base.norm() * wave / wave.norm(), 1e-14)


def test_a_blow_up_names_the_member_and_the_remedy():
    pde = sr.KuramotoSivashinsky(points=32)
    with pytest.raises(sr.InputError, match="member 1 .* blew up .* smaller dt"):
        pde.simulate(tensor([[0.0], [300.0]]) * pde.x.sin(), [0, 5], 0.05)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"u0": np.ones(7)}, r"shape \(8,\)"),
        ({"t": [0, 0]}, "increasing"),
        ({"parameters": {"mu": 1.0}}, "no parameter 'mu'"),
        ({"u0": np.ones((2, 8)), "parameters": {"nu": [1, 2, 3]}}, "number of members"),
    ],
)
def test_a_bad_simulation_is_refused(arguments, words):
    with pytest.raises(sr.InputError, match=words):
        sr.KuramotoSivashinsky(points=8).simulate(**{"u0": np.ones(8), "t": [0, 0.01], **arguments})


def test_a_forcing_holds_kolmogorovs_laminar_flow_steady():
    y = sr.NavierStokes2D(points=16).x[1]
    pde = sr.NavierStokes2D(0.1, 16, forcing=-2 * (2 * y).cos())
    assert pde.rhs(-5 * (2 * y).cos()).abs().max() < 1e-12
    with pytest.raises(sr.InputError, match="forcing must be"):
        sr.NavierStokes2D(0.1, 8, forcing=y)


def test_a_perturbation_takes_listed_wavevectors():
    pde = sr.NavierStokes2D(points=16)
    wave = sr.perturb(pde.x[0].cos(), pde.grid, 1, 0.1, harmonics=[(2, -1)])[0] - pde.x[0].cos()
    assert (torch.fft.fft2(wave).abs() > 1e-9).nonzero().tolist() == [[2, 15], [14, 1]]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("points", [(9,), (8, 9), (8, 7, 10)])
def test_products_do_not_alias_on_any_grid(points, is_complex):
    square = lambda pde, u_hat: pde.to_spectrum(pde.to_grid(u_hat) ** 2)  # noqa: E731
    pde = toys.pde_of(lambda pde: 0.0, square, points, [toys.TAU] * len(points), is_complex=is_complex)
    angle = pde.x.reshape(-1, *points).sum(0)
    toys.close(
        pde.rhs(angle.cos() + (3 * angle).cos()).real,
        1 + 1.5 * (2 * angle).cos() + (4 * angle).cos() * (points == (9,)),
        1e-12,
    )


def test_a_plane_whose_linear_part_grows_stays_settled():
    pde, start = toys.fronts_2d()
    u = pde.simulate(start, [0, 4, 14], 0.02).u[0]
    close(u[2], u[1], 1e-10)
