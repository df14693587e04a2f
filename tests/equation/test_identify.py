import numpy as np
import pytest
import torch
import toys
from toys import bare, bump, pde_of, times

import sropinf_torch as sr

KDV = {"u_xxx": -0.05, "u u_x": -1.0}


@pytest.fixture(scope="module")
def kdv():
    return toys.kdv()


def found(data, expected, tolerance=1e-4, **options):
    equation = sr.identify(data, **options)
    assert equation.report["trusted"], equation.report["warnings"]
    several = len(data.field_names) > 1
    for terms, right in zip(*([*t.values()] if several else [t] for t in (equation.terms, expected)), strict=True):
        assert terms == pytest.approx(right, rel=tolerance), equation
    return equation


def says(equation, words):
    return any(words in message for message in equation.report["warnings"])


def test_an_equation_from_one_run_forecasts_a_quite_different_start(kdv):
    pde, data = kdv
    equation = found(data, KDV)
    other = pde.simulate(1.5 * bump(pde.x, 4) - 0.5 * (2 * pde.x).sin(), times(2, 5), 0.001)
    toys.close(equation.predict(other.u[:, 0], other.t).u, other.u, 1e-3)
    assert equation.report["warnings"] == [] and equation.forcing is None


def test_units_and_an_offset_change_nothing(kdv):
    _, data = kdv
    other = sr.Snapshots(1e-2 * data.u + 101325, 1e4 * data.t + 7, length=1e-3 * toys.TAU)
    terms = {"u_x": 101325e-5, "u_xxx": -0.05e-13, "u u_x": -1e-5}
    forecast = found(other, terms).predict(other.u[:, 0], other.t).u
    toys.close((forecast - 101325) / 1e-2, data.u, 1e-4)


def test_uneven_times_and_runs_of_unequal_length(kdv):
    _, data = kdv
    kept = np.sort(np.random.default_rng(0).choice(61, 45, replace=False))
    runs = [kept[:28], kept[28:]]
    found(sr.Snapshots([data.u[0, i] for i in runs], [data.t[i] for i in runs], grid=data.grid), KDV)


def test_noise_neither_adds_terms_nor_spoils_the_start(kdv):
    _, data = kdv
    noisy = data.u + 0.01 * data.u.std() * torch.from_numpy(np.random.default_rng(0).standard_normal(data.u.shape))
    equation = found(sr.Snapshots(noisy, data.t, grid=data.grid), KDV, 0.01)
    assert equation.report["noise"] == pytest.approx(0.01, rel=0.2)
    assert sr.relative_error(equation.predict(noisy[:, 0], data.t).u, data.u) < 0.02


def test_supplied_derivatives_serve_where_the_snapshots_are_far_apart(single):
    coarse = sr.Snapshots(single.u[:, :60:5, ::4], single.t[:60:5], toys.TAU, single.dudt[:, :60:5, ::4])
    found(coarse, {"u_xx": -1, "u_xxxx": -4 / 87, "u u_x": -1})


def test_derivatives_in_other_units_than_the_times_get_a_warning():
    _, data = toys.burgers()
    equation = found(
        sr.Snapshots(data.u, 1.1 * data.t, toys.TAU, data.dudt), {"u_xx": 0.1 / 1.1, "u u_x": -1 / 1.1}, 1e-3
    )
    assert says(equation, "disagree with the snapshots by 9.1%")


def test_waves_that_go_both_ways_are_a_coupled_pair():
    x, t = toys.points(64), times(3, 61)[:, None]
    left, right = bump(x + 1.5 * t, 5), bump(x - 1.5 * t - 1, 3)
    data = sr.Snapshots(torch.stack([left + right, 300 * (right - left)], 1)[None], t, toys.TAU, field_names=["p", "v"])
    equation = found(data, {"p": {"v_x": -1.5 / 300}, "v": {"p_x": -450}})
    assert str(equation) == "p_t = -0.005 v_x\nv_t = -450 p_x"


def test_a_complex_field_gets_complex_coefficients():
    def cubic(pde, u_hat):
        u = pde.to_grid(u_hat)
        return 1j * pde.to_spectrum(u.abs() ** 2 * u)

    pde = pde_of(lambda s: -(0.1 + 0.5j) * s.k**2, cubic, 48, degree=3, is_complex=True)
    data = bare(pde.simulate(2 * bump(pde.x) * torch.exp(1j * pde.x), times(1, 41), 0.001))
    assert str(found(data, {"u_xx": 0.1 + 0.5j, "|u|^2 u": 1j})).startswith("u_t = (0.1 + 0.5i) u_xx + ")


def test_vorticity_transport_with_a_steady_forcing():
    class Forced(sr.NavierStokes2D):
        def nonlinear(self, w_hat, nu):
            return super().nonlinear(w_hat, nu) + self.to_spectrum(self.to_grid(self.force))

    pde = Forced(0.1, (20, 24))
    x, y = pde.x
    pde.force = torch.fft.rfft2(-2 * (2 * y).cos(), norm="forward")
    data = bare(pde.simulate(2 * (x + 0.3).cos() + (x + y).sin() + y.cos(), times(4, 41), 0.01))
    equation = found(data, {"u_xx": 0.1, "u_yy": 0.1, "u_x invlap(u)_y": 1, "u_y invlap(u)_x": -1}, 1e-3)
    toys.close(equation.forcing, -2 * (2 * y).cos(), 1e-3)
    assert str(equation).endswith("+ forcing(x, y)")


def test_coefficients_are_affine_in_parameters():
    pde, data = toys.burgers({"nu": toys.tensor([0.1, 0.2, 0.3])}, 3)
    equation = found(bare(data), {"nu u_xx": 1, "u u_x": -1})
    truth = pde.simulate(data.u[0, 0], data.t, 0.005, {"nu": [0.15, 0.25]})
    toys.close(equation.predict(data.u[0, 0], data.t, [0.15, 0.25]).u, truth.u, 1e-4)


def test_coefficients_follow_inputs():
    equation, other = found(bare(toys.drifts(0, 2)), {"v u_x": -1, "u_xx": 0.1}, 1e-3), toys.drifts(1, 2)
    toys.close(equation.predict(other.u[:, 0], other.t, other.parameters).u, other.u, 1e-4)


def test_chaos_is_judged_on_short_forecasts():
    pde = sr.KuramotoSivashinsky(1.0, 64, 32.0)
    start = pde.simulate(sr.perturb((pde.x * toys.TAU / 32).cos(), pde.grid, 1, 1.0, 3), [0, 50], 0.02).u[0, -1]
    u = pde.simulate(start, np.arange(200) * 0.5, 0.02).u
    noisy = u + 0.01 * torch.from_numpy(np.random.default_rng(0).standard_normal(u.shape))
    equation = found(sr.Snapshots(noisy, np.arange(200) * 0.5, 32), {"u_xx": -1, "u_xxxx": -1, "u u_x": -1}, 0.01)
    assert says(equation, "as in chaos") and 5 < equation.report["horizon"] < 100


def test_one_soliton_cannot_tell_the_terms_apart_until_they_are_listed():
    x, t = toys.points(128, 40), times(2, 41)[:, None]
    data = sr.Snapshots(2 / torch.cosh(x - 15 - 4 * t) ** 2, t, 40)
    equation = found(data, {"u_x": -4})
    assert says(equation, "cannot tell") and "u_xxx" in equation.report["rival"]
    assert not found(data, {"u_xxx": -1, "u u_x": -6}, terms=["u_x*u", "u_xxx", "u^2", "1"]).report["warnings"]


def test_the_end_of_the_data_only_validates(kdv):
    _, data = kdv
    spoilt = torch.cat([data.u[:, :50], data.u[:, 50:].roll(5, -1)], 1)
    equation = sr.identify(sr.Snapshots(spoilt, data.t, grid=data.grid))
    assert equation.terms == pytest.approx(KDV, rel=1e-4) and not equation.report["trusted"]


@pytest.mark.parametrize("kind", ["noise", "modulus", "one field of two", "at rest"])
def test_data_without_an_equation_is_not_trusted(kind, kdv):
    _, data = kdv
    u = {
        "noise": lambda: np.random.default_rng(0).standard_normal(data.u.shape),
        "modulus": lambda: data.u.abs(),
        "one field of two": lambda: bump(toys.points(64) - data.t[:, None]) + bump(toys.points(64) + data.t[:, None]),
        "at rest": lambda: data.u[:, :1].expand_as(data.u),
    }[kind]()
    equation = sr.identify(sr.Snapshots(u, data.t, grid=data.grid))
    assert not equation.report["trusted"] and equation.report["warnings"] == [equation.report["verdict"]]
    assert says(equation, "No equation of this kind")


def test_time_that_runs_backward_is_called_ill_posed():
    _, data = toys.burgers()
    assert says(sr.identify(sr.Snapshots(data.u.flip(1), data.t, grid=data.grid)), "ill-posed")


def test_too_few_points_get_a_warning():
    pde = toys.Burgers(0.05, 16)
    assert says(sr.identify(pde.simulate(pde.x.sin(), times(2, 41), 0.005)), "data is under-resolved")


@pytest.mark.parametrize(
    ("shape", "options", "terms", "words"),
    [
        ((9, 16), {"length": None, "x": np.arange(16)}, None, "periodic along every axis"),
        ((9, 16), {"length": 20, "x": np.arange(16) ** 1.01}, None, "even points"),
        ((1, 9, 8, 8, 8), {"length": (1, 1, 1)}, None, "one or two dimensions"),
        ((4, 16), {"length": 1}, None, "more than 5 snapshots"),
        ((6, 300, 300), {"length": (1, 1)}, None, "at most 65,536 values"),
        ((1, 9, 40, 16), {"length": 1}, None, "limit of 400 terms"),
        ((9, 16), {"length": 1}, ["u_y"], "cannot read the term 'u_y'"),
        ((9, 16), {"length": 1}, ["u^2 u_x^2"], "up to three"),
        ((9, 16), {"length": 1}, "u_x", "must be a list"),
    ],
)
def test_what_is_out_of_reach_is_refused(shape, options, terms, words):
    with pytest.raises(sr.InputError, match=words):
        sr.identify(sr.Snapshots(np.ones(shape), np.arange(shape[shape[0] == 1]), **options), terms)
