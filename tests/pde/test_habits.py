import pytest
import torch
from toys import Burgers, bump, close, tensor

import sropinf_torch as sr


class Thrifty(Burgers):
    """Overwrites its argument, and always returns the same tensor."""

    out = None

    def nonlinear(self, u_hat, nu):
        result = super().nonlinear(u_hat, nu)
        u_hat.zero_()
        self.out = result if self.out is None else self.out.copy_(result)
        return self.out


class Damped(Burgers):
    def __init__(self, rate):
        super().__init__()
        self.rate = rate

    def linear(self, nu):
        return super().linear(nu) - self.rate


def test_the_nonlinear_part_may_write_into_its_argument_and_reuse_its_output():
    plain, thrifty = (pde.simulate(bump(pde.x), [0, 0.1, 0.2], 0.05) for pde in (Burgers(), Thrifty()))
    assert torch.equal(thrifty.u, plain.u) and torch.equal(thrifty.dudt, plain.dudt)


U0, T = bump(Burgers().x), tensor([0, 0.1])
RUNS = {
    "u0": lambda z: Burgers().simulate(z * U0, T, 0.1),
    "t": lambda z: Burgers().simulate(U0, z * T, 0.1),
    "parameter": lambda z: Burgers().simulate(U0, T, 0.1, {"nu": z}),
    "input": lambda z: Burgers().simulate(U0, T, 0.1, {"nu": z.expand(1, 2)}),
    "attribute": lambda z: Damped(z).simulate(U0, T, 0.1),
    "own nu": lambda z: sr.NavierStokes2D(z, 32).simulate(U0 * U0[:, None], T, 0.1),
    "own v": lambda z: sr.AdvectionDiffusion(z, points=32).simulate(U0, T, 0.1),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", RUNS)
def test_simulate_refuses_derivatives_and_runs_without_them(name):
    def total(z):
        return RUNS[name](z).u.sum()

    z = tensor(1.0).requires_grad_()
    for derivative in (total, torch.func.grad(total), torch.func.jacfwd(total)):
        with pytest.raises(sr.InputError, match="gradients do not reach.*pde.rhs"):
            derivative(z if derivative is total else z.detach())
    with torch.no_grad():
        assert total(z) == total(z.detach())


def test_solving_the_right_hand_side_has_the_derivative_that_simulate_lacks():
    pde, nu = sr.AdvectionDiffusion(0.0, points=8), tensor(0.5).requires_grad_()
    sr.solve(lambda t, u: pde.rhs(u, {"nu": nu}), pde.x.cos(), [0, 1]).y[0, 1, 0].backward()
    close(nu.grad, -(-nu.detach()).exp(), 1e-5)
