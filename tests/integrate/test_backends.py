"""What both back ends must do alike."""

import math
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from toys import close, tensor, times

import sropinf_torch as sr
from sropinf_torch.integrate import tableau, tsitouras
from sropinf_torch.integrate.monomials import monomial_count
from sropinf_torch.integrate.polynomial import PolynomialSystem
from sropinf_torch.integrate.solve import integrate
from sropinf_torch.integrate.step_control import StepControl

backends = pytest.mark.parametrize("backend", ["numba", "torch"])
methods = pytest.mark.parametrize("method", ["radau", "tsit5", "auto"])
SHAPES = [(1, 1, 2, 1), (5, 1, 2, 1), (9, 2, 3, 2), (20, 1, 1, 2), (30, 0, 2, 1), (45, 1, 1, 1)]
JUST_PAST_A_VECTOR = [(8, 2, 2, 2), (24, 1, 2, 1)]


def random_system(rank, shifts, degree, terms, members=3, varying=False, delta=0.0):
    rng = np.random.default_rng(rank)
    weights = 0.05 * rng.standard_normal((1, terms, monomial_count(rank, degree), rank + shifts))
    weights[0, 0, 2 : rank + 1, 1:rank] -= np.diag(np.linspace(1, 300, rank - 1))
    if rank > 3:  # a fast, damped rotation, which makes the factorisation pivot
        weights[0, 0, 3, 3], weights[0, 0, 4, 2] = 4e3, -40
    transport = 0.1 * rng.standard_normal((shifts, rank, rank + shifts))
    transport[range(shifts), 0, range(rank, rank + shifts)] = 1
    theta = tensor(np.c_[np.ones(members), rng.uniform(size=(members, terms - 1))])
    if varying:
        t = times(1, 21)
        theta = sr.Signal(t, theta[:, None] ** (1 + t[:, None]))
    y0 = np.c_[np.ones(members), 0.01 * rng.standard_normal((members, rank + shifts - 1))]
    return PolynomialSystem(tensor(weights), tensor(transport), degree, delta, theta), tensor(y0)


def logistic(members):
    """y' = y^2 - y, which blows up from above 1."""
    return PolynomialSystem(
        tensor([0, -1, 1]).reshape(1, 1, 3, 1), tensor([]).reshape(0, 1, 1), 2, 0, tensor([[1]] * members)
    )


def options(y0, rtol=1e-7, atol=1e-10, min_step=0.0, max_step=None, max_steps=10_000):
    return StepControl.checked(y0, rtol, atol, min_step, max_step, max_steps)


@pytest.mark.parametrize("shape", SHAPES)
def test_both_match_scipy_and_each_other(shape):
    (system, y0), t = random_system(*shape, varying=shape[3] > 1 and shape[1] == 2), times(1, 6)
    compiled, plain = (integrate(system, y0, t, options(y0), backend=backend) for backend in ("numba", "torch"))
    first = system.select(torch.tensor([0]))

    def rhs(t, y):
        return first.rhs(tensor([[t]]), tensor(y)[None, None])[0, 0].numpy()

    expected = solve_ivp(rhs, (0, 1), y0[0].numpy(), "Radau", t.numpy(), rtol=1e-7, atol=1e-9).y.T
    close(compiled.y[0], expected, 1e-6)
    close(plain.y, compiled.y, 1e-7)  # rounding can tip one decision, and the steps then differ
    close(plain.steps.double(), compiled.steps, 0.01)


def written_out(system):
    """The equations of a quadratic system in NumPy, sharing no code with the package."""
    weights, transport, rank = system.weights[0, 0].numpy(), system.transport.numpy(), system.rank

    def rhs(t, y):
        a = y[:rank]
        f, g = np.split(np.r_[1, a, np.outer(a, a)[np.triu_indices(rank)]] @ weights, [rank])
        moved, s = np.split((a @ transport).T, [rank])
        speed = -np.linalg.solve(s.T @ s + system.delta * np.eye(len(g)), s.T @ g)
        return np.r_[f + moved @ speed, speed]

    return rhs


@pytest.mark.parametrize(("shifts", "delta"), [(0, 0), (1, 0), (2, 0.3), (3, 0), (3, 0.3), (4, 0), (4, 0.3)])
def test_any_number_of_shifts_matches_the_equations_written_out(shifts, delta):
    (system, y0), t = random_system(5, shifts, 2, 1, members=2, delta=delta), times(0.3, 4)
    system.transport.mul_(3)  # couples the speeds, and gives transport a share of the Jacobian
    rhs, start = written_out(system), y0[1].numpy()
    slopes = np.stack([rhs(0, start + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(start))], 1)
    close(system.jacobian(y0[:, :1], y0[:, None])[1, 0], slopes, 1e-12)
    expected = solve_ivp(rhs, (0, 0.3), start, "DOP853", t.numpy(), rtol=1e-10, atol=1e-12).y.T
    compiled, plain = (integrate(system, y0, t, options(y0), backend=backend) for backend in ("numba", "torch"))
    close(compiled.y[1], expected, 1e-6)
    close(plain.y[1], expected, 1e-6)
    close(plain.steps.double(), compiled.steps, 0.02)  # a wrong Jacobian in the kernel would cost steps


def mild(rank, shifts, degree, terms, **settings):
    """A random system with its fast rates slowed, and a start that moves it."""
    system, y0 = random_system(rank, shifts, degree, terms, **settings)
    return replace(system, weights=system.weights.clamp(-3, 3)), y0 + 0.1 * y0.new_tensor(range(len(y0)))[
        :, None
    ] / len(y0)


@pytest.mark.parametrize(
    ("shape", "varying"), [*((shape, False) for shape in SHAPES), ((9, 2, 3, 2), True), ((5, 4, 2, 3), True)]
)
def test_the_explicit_method_matches_scipy_on_both(shape, varying):
    (system, y0), t = mild(*shape, members=11, varying=varying), times(1, 6)
    compiled, plain = (integrate(system, y0, t, options(y0), "tsit5", backend) for backend in ("numba", "torch"))
    last = system.select(torch.tensor([10]))

    def rhs(t, y):
        return last.rhs(tensor([[t]]), tensor(y)[None, None])[0, 0].numpy()

    close(compiled.y[10], solve_ivp(rhs, (0, 1), y0[10].numpy(), "DOP853", t.numpy(), rtol=1e-9, atol=1e-11).y.T, 1e-6)
    close(plain.y, compiled.y, 1e-9)
    assert torch.equal(plain.steps, compiled.steps)


@backends
def test_the_explicit_methods_steps_and_dense_output_have_its_order(backend):
    y0, errors = tensor([[-1]]), []
    for h in (0.1, 0.05):
        # One step errs by h^6, and its dense output, of order 4, by h^5.
        t = tensor([0, 0.3 * h, h])
        y = integrate(logistic(1), y0, t, options(y0, 0.5, 0.5, h, h), "tsit5", backend).y[0, 1:, 0]
        errors.append((y - 1 / (1 - 2 * t[1:].exp())).abs())
    assert ((errors[0] / errors[1]).log2() > tensor([-0.3, 0.7]) + tsitouras.ORDER).all()


@backends
@methods
def test_members_have_their_own_weights_times_and_parameters(backend, method):
    system, y0 = mild(5, 1, 2, 2, members=13)
    owner, scales = torch.tensor([0] * 10 + [1, 0, 1]), tensor([1, 0.5])[:, None, None, None]
    system = replace(system, weights=scales * system.weights, owner=owner)
    t = y0[:, 1:2] + times(0.2, 3) * tensor(range(13))[:, None].flip(0).roll(2)
    together = integrate(system, y0, t, options(y0, 1e-4), method, backend)
    for member in (1, 9, 10, 11):
        own = replace(system, weights=system.weights[owner[[member]]], theta=system.theta[[member]], owner=None)
        alone = integrate(own, y0[[member]], t[member], options(y0, 1e-4), method, backend)
        close(together.y[member], alone.y[0], 0 if backend == "numba" else 1e-12)


@backends
@pytest.mark.parametrize("method", ["radau", "tsit5"])
@pytest.mark.parametrize(
    ("shape", "varying"), [*((shape, False) for shape in SHAPES[1:] + JUST_PAST_A_VECTOR), ((9, 2, 3, 2), True)]
)
def test_products_in_float32_are_close_and_do_not_depend_on_the_batch(backend, method, shape, varying):
    (system, y0), t = mild(*shape, members=11, varying=varying), times(1, 3)
    single, limits = replace(system, in_float32=True), options(y0, 1e-4, 1e-5)
    exact, found = (integrate(each, y0, t, limits, method, backend) for each in (system, single))
    assert 0 < (found.y - exact.y).abs().max() < 1e-5
    for members in ([10], [1, 4, 7]):
        apart = integrate(single.select(torch.tensor(members)), y0[members], t, limits, method, backend)
        close(apart.y, found.y[members], 0 if backend == "numba" else 1e-12)


def relaxing(rates):
    """x' = 1 - x and z' = -rate x (z - x). The start has x = 0, so a high rate turns stiff on the way."""
    weights = torch.zeros(1, 2, 6, 2, dtype=torch.float64)
    weights[0, 0, :2, 0], weights[0, 1, 3:5, 1] = tensor([1, -1]), tensor([1, -1])
    theta = torch.stack([torch.ones_like(rates), rates], 1)
    return PolynomialSystem(weights, tensor([]).reshape(0, 2, 2), 2, 0, theta), tensor([[0, 1]] * len(rates))


@backends
@pytest.mark.parametrize("limits", [{}, {"min_step": 1e-4}, {"max_steps": 90}])
def test_auto_gives_each_member_the_result_of_the_method_that_suits_it(backend, limits):
    (system, y0), t = relaxing(tensor([1, 1e5, 2])), times(3, 7)
    limited = options(y0, 1e-4, 1e-6, **limits)
    found = integrate(system, y0, t, limited, "auto", backend)
    assert found.status.tolist() == [0, 0, 0] and found.failed_at.isnan().all()
    for member, method in enumerate(["tsit5", "radau", "tsit5"]):
        alone = integrate(system.select(torch.tensor([member])), y0[:1], t, limited, method, backend)
        close(found.y[member], alone.y[0], 1e-12)
        assert found.steps[member] == alone.steps


@backends
def test_gradients_of_auto_are_those_of_each_members_method(backend):
    def slopes(rates, method):
        system, y0 = relaxing(rates.requires_grad_())
        y = integrate(system, y0.requires_grad_(), times(1, 3), options(y0, 1e-4), method, backend).y
        on_rates, on_starts = torch.autograd.grad(y.sum(), [rates, y0])
        return torch.cat([(rates * on_rates)[:, None], on_starts], 1)

    expected = torch.cat([slopes(tensor([1e4]), "radau"), slopes(tensor([1]), "tsit5")])
    close(slopes(tensor([1e4, 1]), "auto") / expected.detach(), 1, 1e-9)


@backends
def test_a_member_whose_speeds_are_undefined_fails_alone(backend):
    system, y0 = random_system(5, 3, 2, 1)
    y0[1] = 0
    assert integrate(system, y0, times(0.01, 2), options(y0, 1e-3), backend=backend).status.tolist() == [0, 1, 0]


@pytest.mark.parametrize("shape", SHAPES[:4])
@pytest.mark.parametrize("delta", [0.0, 0.3])
def test_the_analytic_jacobian_matches_autograd(shape, delta):
    system, y0 = random_system(*shape, delta=delta)
    t = y0[:, :1] * 0
    expected = torch.autograd.functional.jacobian(lambda y: system.rhs(t, y[:, None]).sum((0, 1)), y0)
    close(system.jacobian(t, y0[:, None])[:, 0], expected.transpose(0, 1), 1e-13)


@backends
def test_the_measured_order_is_the_declared_one(backend):
    # Linear, so that Newton's method is exact and the step's own error shows.
    rotation = PolynomialSystem(
        tensor([[0, 0], [0, 1], [-1, 0]])[None, None], tensor([]).reshape(0, 2, 2), 1, 0, tensor([[1]])
    )
    y0, errors = tensor([[1, 0]]), []
    for h in (0.5, 0.25, 0.125):
        y = integrate(rotation, y0, tensor([0, 4]), options(y0, 0.5, 0.5, h, h), backend=backend).y[0, 1]
        errors.append(float((y - tensor([math.cos(4), math.sin(4)])).norm()))
    assert -np.diff(np.log2(errors)) == pytest.approx(tableau.ORDER, abs=0.05)


@backends
@methods
def test_a_member_is_the_same_alone_and_beside_a_diverging_one(backend, method):
    y0, t = tensor([[0.5], [2.0], [math.inf], [0.9]]), times(3, 7)
    together = integrate(logistic(4), y0, t, options(y0, min_step=1e-7), method, backend)
    assert together.status.tolist() == [0, 1, 1, 0]
    assert together.failed_at[1:3].tolist() == pytest.approx([math.log(2), 0], abs=1e-3)
    assert together.y[1, :2].isfinite().all() and together.y[1, 2:].isnan().all()
    for member in (0, 3):
        alone = integrate(logistic(1), y0[[member]], t, options(y0, min_step=1e-7), method, backend)
        close(together.y[member], alone.y[0], 0 if backend == "numba" else 1e-14)
        close(alone.y[0, :, 0], 1 / (1 + (1 / y0[member] - 1) * t.exp()), 1e-6)


@backends
@methods
def test_running_out_of_steps_keeps_what_was_reached(backend, method):
    y0 = tensor([[0.5]])
    solution = integrate(logistic(1), y0, tensor([0, 1e-4, 50]), options(y0, max_steps=5), method, backend)
    assert solution.status == sr.Status.OUT_OF_STEPS and solution.y[0, :, 0].isnan().tolist() == [False, False, True]


@backends
@pytest.mark.parametrize("method", ["radau", "tsit5"])
def test_gradients_match_finite_differences(backend, method):
    (system, y0), t = random_system(3, 2, 2, 2), times(0.3, 4)

    def loss(weights, theta, start):
        changed = PolynomialSystem(weights, system.transport, 2, 0.01, theta)
        return integrate(changed, start, t, options(y0, 1e-9, 1e-11), method, backend).y.sin().sum()

    inputs = [x.clone().requires_grad_() for x in (system.weights, system.theta, y0)]
    assert torch.autograd.gradcheck(loss, inputs, eps=1e-5, atol=1e-6, rtol=1e-5, fast_mode=True)


@methods
def test_threads_do_not_change_the_result(method):
    (system, y0), t, before = random_system(5, 1, 2, 1, members=37), times(1, 3), torch.get_num_threads()
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(integrate(system, y0, t, options(y0), method).y)
    torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.slow
def test_the_panels_of_the_other_kind_of_processor_match_scipy_too(tmp_path):
    code = (
        "import sys, pytest; from sropinf_torch.kernels import simd; "
        "simd.PART = {4: 8, 8: 4}[simd.PART]; sys.exit(pytest.main(sys.argv[1:]))"
    )
    names = "test_both_match_scipy_and_each_other", "test_the_explicit_method_matches_scipy_on_both"
    names += ("test_products_in_float32_are_close_and_do_not_depend_on_the_batch",)
    line = [sys.executable, "-c", code, *(f"{__file__}::{name}" for name in names)]
    done = subprocess.run(line, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_an_install_with_nowhere_to_cache_still_compiles_and_says_so(tmp_path):
    # Root may write anywhere, so a file stands where each cache folder would go.
    package = shutil.copytree(
        Path(sr.__file__).parent, tmp_path / "sropinf_torch", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in (package / "pde" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    code = "import sropinf_torch as s; print(s.KuramotoSivashinsky(points=8).simulate([2] * 8, [0, 1]).u.sum().item())"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert float(done.stdout) == pytest.approx(32) and "Compiling" in done.stderr
    assert not list(tmp_path.rglob("*.nbi"))
