import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from toys import TAU, bump, close, points, tensor

import sropinf_torch as sr

amounts = st.floats(-20, 20)


def waves(x):
    return 1 + torch.sin(x) + 0.5 * torch.cos(3 * x + 1)


@given(st.integers(8, 41), amounts, st.floats(0.01, 100))
def test_spectral_shift_and_derivative_are_exact_on_even_and_odd_grids(size, amount, length):
    grid, k = sr.Grid(size, length), TAU / length
    x = k * grid.x[0]
    close(grid.shift(waves(x), amount / k), waves(x - amount), 1e-12)
    close(grid.derivative(waves(x)), k * (torch.cos(x) - 1.5 * torch.sin(3 * x + 1)), 1e-12)


@given(st.integers(2, 20), amounts, amounts, st.integers(0, 99))
def test_shifts_compose_and_keep_the_norm(half, first, second, seed):
    grid = sr.Grid(2 * half + 1, 3.0)
    u = tensor(np.random.default_rng(seed).standard_normal(grid.shape))
    close(grid.shift(grid.shift(u, first), second), grid.shift(u, first + second), 1e-11)
    close(grid.inner(grid.shift(u, first), grid.shift(u, first)), (u * u).mean(), 1e-12)


@given(st.integers(4, 17), st.integers(-40, 40), st.booleans())
def test_a_shift_by_whole_cells_rolls_any_field(size, cells, spline):
    u = tensor(np.random.default_rng(size).standard_normal(size))
    close(sr.Grid(size, 2.0, spline=spline).shift(u, 2.0 * cells / size), u.roll(cells), 1e-11)


@given(st.integers(0, 99), amounts)
def test_a_spline_grid_on_uneven_points_matches_scipy(seed, amount):
    rng = np.random.default_rng(seed)
    x, u = 2 + (np.arange(20) + rng.uniform(-0.25, 0.25, 20)) / 4, rng.standard_normal(20)
    spline = CubicSpline(np.append(x, x[0] + 5), np.append(u, u[0]), bc_type="periodic")
    grid = sr.Grid(20, 5.0, x=x)
    close(grid.shift(u, amount), spline(x - amount), 1e-11)
    close(grid.derivative(u), spline(x, 1), 1e-11)
    assert float(grid.inner(u, np.ones(20))) == pytest.approx(spline.integrate(x[0], x[0] + 5) / 5, abs=1e-12)


def test_each_trajectory_takes_its_own_pair_of_shifts_in_2d():
    grid = sr.Grid((16, 15), (TAU, 2 * TAU))
    x, y = grid.x[0][:, None], grid.x[1] / 2
    moved = grid.shift((waves(x) * waves(y)).expand(2, -1, -1), [[0.3, 1.0], [-2.0, 0.4]])
    close(moved, torch.stack([waves(x - 0.3) * waves(y - 0.5), waves(x + 2) * waves(y - 0.2)]), 1e-12)


def test_a_bounded_axis_uses_its_quadrature_weights():
    y, weights = np.polynomial.legendre.leggauss(5)
    grid = sr.Grid((5, 8), (None, TAU), x=(y, None), weights=(weights, None))
    u = tensor(y)[:, None] ** 2 * torch.cos(points(8))
    assert float(grid.inner(u, u)) == pytest.approx(1 / 5 * 1 / 2)
    close(grid.shift(u, math.pi), -u, 1e-14)


@pytest.mark.parametrize("length", [(TAU, None, TAU), (TAU, TAU, TAU), (None, None, TAU)])
def test_three_axes_shift_differentiate_integrate_and_perturb(length):
    nodes, quadrature = np.polynomial.legendre.leggauss(10)
    x, weights = ([None if period else values for period in length] for values in (nodes, quadrature))
    grid = sr.Grid(10, length, x=x, weights=weights)

    def field(amount, last=waves):
        steps = iter(amount)
        a, b, c = (waves(x - next(steps)) if period else x for x, period in zip(grid.x, length, strict=True))
        return a[:, None, None] * b[:, None] * (c if last is waves else last(grid.x[2]))

    amount, u = [0.3, -1.0, 2.0][: len(grid.periods)], field([0, 0, 0])
    close(grid.shift(u, amount if amount[1:] else amount[0]), field(amount), 1e-12)
    close(grid.derivative(u, len(amount) - 1), field([0, 0, 0], lambda z: z.cos() - 1.5 * (3 * z + 1).sin()), 1e-12)
    assert float(grid.inner(u, u)) == pytest.approx(math.prod(1.625 if period else 1 / 3 for period in length))
    change = sr.perturb(u, grid, 2, 0.1) - u
    close(grid.inner(change, change), 0.01 * grid.inner(u, u).expand(2), 1e-12)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sr.Grid(8, -1.0), "length must be a finite number above 0"),
        (lambda: sr.Grid(8, (1, 1, 1, 1)), "length must be the period"),
        (lambda: sr.Grid(8, None, mask=np.ones(8)), "covers every point"),
        (lambda: sr.Grid(5, 1.0, x=np.linspace(0, 1, 5)), "repeated end point"),
        (lambda: sr.Grid(3, 1.0, x=[0, 0.5, 0.2]), "x must increase"),
        (lambda: sr.Grid(8, 1.0).derivative(bump(points(9))), r"shape \(8,\), but is \(9,\)"),
    ],
)
def test_a_bad_grid_is_refused(make, words):
    with pytest.raises(sr.InputError, match=words):
        make()
