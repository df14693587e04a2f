"""Every way to take a derivative gives the right value, or says what does."""

import math

import pytest
import torch
import toys
from torch import func
from torch.autograd import forward_ad, functional
from toys import close, tensor

import sropinf_torch as sr

pytestmark = [pytest.mark.usefixtures("quietly"), pytest.mark.filterwarnings("ignore:.*torch.jit.script")]


def dual(f, z):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(z, torch.ones_like(z)))).tangent


def reverse(f, z):
    z = z if z.requires_grad else z.clone().requires_grad_()
    return torch.autograd.grad(f(z), z, create_graph=True)[0]


def func_jvp(f, z):
    return func.jvp(f, (z,), (torch.ones_like(z),))[1]


def twice(outer, inner):
    return lambda f, z: outer(lambda x: inner(f, x), z)


AUTOGRAD = {
    "grad": reverse,
    "jvp by double backward": lambda f, z: functional.jvp(f, z, torch.ones_like(z))[1],
    "vectorized jacobian": lambda f, z: functional.jacobian(f, z, vectorize=True),
}
FIRST = AUTOGRAD | {
    "dual": dual,
    "func.jvp": func_jvp,
    "func.grad": lambda f, z: func.grad(f)(z),
    "jacrev": lambda f, z: func.jacrev(f)(z),
    "jacfwd": lambda f, z: func.jacfwd(f)(z),
}
SECOND = {
    "hessian": functional.hessian,
    "func.hessian": lambda f, z: func.hessian(f)(z),
    "forward over forward": twice(func_jvp, func_jvp),
    "reverse over dual": twice(reverse, dual),
    "reverse over func.jvp": twice(reverse, func_jvp),
    "reverse over func.grad": twice(reverse, FIRST["func.grad"]),
    "dual over reverse": twice(dual, reverse),
}
ONE = tensor(1.0)


def ends(method):
    """y' = -k y^2 has y(1) = z / (1 + k z). As functions of z and of k, with their derivatives at 1."""
    options = {"method": method, "max_step": 0.1 if method == "rk4" else None}
    return [
        (lambda z: sr.solve(lambda t, y: -y * y, z[None], [0, 1], **options).y[0, 1, 0], 0.25, -0.25),
        (lambda k: sr.solve(lambda t, y: -k * y * y, [1.0], [0, 1], **options).y[0, 1, 0], -0.25, 0.25),
    ]


@pytest.mark.parametrize("method", ["radau", "tsit5", "auto", "dopri5", "rk4"])
@pytest.mark.parametrize("way", FIRST)
def test_first_derivatives_of_solve(way, method):
    for end, slope, _ in ends(method):
        if method == "dopri5" and way not in AUTOGRAD:
            with pytest.raises(sr.InputError, match="reverse mode, or the method radau"):
                FIRST[way](end, ONE)
        else:
            close(FIRST[way](end, ONE), slope, 1e-4)


@pytest.mark.parametrize("way", SECOND)
@pytest.mark.parametrize("method", ["radau", "auto"])
def test_our_methods_refuse_second_derivatives(way, method):
    for end, _, _ in ends(method):
        with pytest.raises(sr.InputError, match="first derivatives only"):
            SECOND[way](end, ONE)


@pytest.mark.parametrize(("way", "method"), [("hessian", "dopri5"), ("func.hessian", "rk4")])
def test_the_methods_that_the_refusal_names_have_them(way, method):
    for end, _, curvature in ends(method):
        close(SECOND[way](end, ONE), curvature, 1e-3)


@pytest.mark.parametrize("way", ["grad", "dual"])
@pytest.mark.parametrize("method", ["radau", "tsit5"])
def test_a_tensor_that_is_used_only_later_has_its_derivative(way, method):
    def end(k):
        return sr.solve(lambda t, y: k * (t - 1) ** 3 if t > 1 else 0 * y, [1.0], [0, 2], method=method).y[0, 1, 0]

    close(FIRST[way](end, ONE), 0.25, 1e-4)


@pytest.mark.parametrize("way", ["grad", "dual", "func.grad"])
def test_auto_has_the_derivative_along_a_fast_mode_that_is_at_rest(way):
    def end(z):
        start = tensor([1, 0]) + (z - 1) * tensor([1, 1])
        return sr.solve(lambda t, y: y * tensor([-1, -1e4]), start, [0, 1], method="auto").y[0, 1].sum()

    close(FIRST[way](end, ONE), math.exp(-1), 1e-5)


def test_forward_mode_keeps_a_failure_to_its_member():
    slopes = dual(lambda k: sr.solve(lambda t, y: k * y**2, [[-1.0], [1.0]], [0, 2], rtol=1e-4, min_step=1e-3).y, ONE)
    assert slopes.flatten().tolist() == pytest.approx([0, 2 / 9, 0, math.nan], abs=1e-3, nan_ok=True)


@pytest.mark.parametrize("way", ["grad", "dual", "func.grad", "jacfwd"])
def test_derivatives_by_the_times_are_refused(way):
    with pytest.raises(sr.InputError, match="do not reach the times"):
        FIRST[way](lambda end: sr.solve(lambda t, y: -y, [1.0], end * tensor([0, 1])).y.sum(), ONE)


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
def test_so_are_mixed_ones(outer):
    def end(z, last):
        return sr.solve(lambda t, y: -y, z[None], last * tensor([0, 1]), method="rk4", max_step=1).y.sum()

    with pytest.raises(sr.InputError, match="do not reach the times"):
        outer(func.grad(end), argnums=1)(ONE, ONE.clone())


@pytest.mark.parametrize("method", ["radau", "tsit5", "auto", "dopri5", "rk4"])
def test_vmap_is_told_to_pass_a_batch(method):
    for end, _, _ in ends(method):
        with pytest.raises(sr.InputError, match="along the first axis"):
            func.vmap(end)(tensor([1, 2]))


def central(f):
    return (f(ONE + 1e-4) - f(ONE - 1e-4)) / 2e-4


@pytest.fixture(scope="module")
def driven():
    data = toys.drifts(0, 3, 41)
    return data, sr.fit(data, 4, 1e-10)


@pytest.mark.parametrize(("way", "backend"), [*((way, "numba") for way in FIRST), ("grad", "torch"), ("dual", "torch")])
@pytest.mark.parametrize("method", ["radau", "auto"])
def test_first_derivatives_of_a_forecast(driven, way, backend, method):
    data, model = driven
    first, later = model.encode(data.u[:2, 0]), model.encode(data.u[:2, 9])

    def forecast(z):
        start, inputs = first + (z - 1) * later, z * data.parameters[:2, :4]
        solution = model.integrate(start, data.t[:4], inputs, method=method, backend=backend, rtol=1e-6)
        return model.decode(solution.y)[:, 1:, 3].sum()

    close(FIRST[way](forecast, ONE), central(forecast), 1e-4)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_model_refuses_hessians_and_vmap(driven, backend):
    data, model = driven
    y0 = model.encode(data.u[0, 0])

    def end(z):
        return model.integrate(z * y0, data.t[:2], data.parameters[:1, :2], backend=backend).y.sum()

    with pytest.raises(sr.InputError, match="first derivatives only"):
        functional.hessian(end, ONE)
    with pytest.raises(sr.InputError, match="along the first axis"):
        func.vmap(end)(tensor([1, 2]))
