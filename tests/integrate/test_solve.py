import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from toys import close, tensor, times

import sropinf_torch as sr
from sropinf_torch.integrate.methods import FIXED, METHODS, OWN
from sropinf_torch.integrate.signal import cut_windows


def robertson(t, y):
    slow, medium, fast = 0.04 * y[:, 0], 1e4 * y[:, 1] * y[:, 2], 3e7 * y[:, 1] ** 2
    return torch.stack([medium - slow, slow - medium - fast, fast], 1)


@pytest.mark.parametrize("method", ["radau", "auto"])
def test_robertsons_problem_matches_scipy(method):
    t = np.append(0, np.logspace(-5, 7, 13))
    expected = solve_ivp(
        lambda t, y: robertson(t, tensor(y)[None])[0].numpy(), (0, 1e7), [1, 0, 0], "Radau", t, rtol=1e-9, atol=1e-14
    )
    solution = sr.solve(robertson, [1, 0, 0], t, rtol=1e-6, atol=1e-12, method=method)
    assert solution.status.tolist() == [0] and solution.steps < 600
    np.testing.assert_allclose(solution.y[0], expected.y.T, rtol=2e-5, atol=1e-11)


def test_a_stiff_relaxation_oscillator_matches_scipy():
    def van_der_pol(t, y):
        return torch.stack([y[:, 1], 1e3 * ((1 - y[:, 0] ** 2) * y[:, 1] - y[:, 0])], 1)

    t = np.array([0, 0.5, 1.2, 2])
    expected = solve_ivp(lambda t, y: van_der_pol(t, tensor(y)[None])[0], (0, 2), [2, 0], "Radau", t, rtol=1e-8)
    close(sr.solve(van_der_pol, [2, 0], t).y[0], expected.y.T, 1e-5)


def test_members_have_their_own_times_and_rates():
    rates, t = tensor([[1.0], [2.0], [500.0]]), tensor([[0, 1, 2], [5, 5.5, 5.5], [1, 1.001, 9]])
    solution = sr.solve(lambda t, y: -rates * (y - t.sin()) + t.cos(), t[:, :1].sin() + 1, t, rtol=1e-8)
    close(solution.y[..., 0], t.sin() + torch.exp(-rates * (t - t[:, :1])), 1e-7)


@pytest.mark.parametrize("method", ["radau", "tsit5", "auto", "dopri5"])
def test_a_diverging_member_fails_alone_at_its_own_time(method):
    t = times(2, 8)
    solution = sr.solve(lambda t, y: y**2, [[-1.0], [1.0], [math.nan], [0.25]], t, method=method, min_step=1e-7)
    assert solution.status.tolist() == [0, sr.Status.DIVERGED, sr.Status.DIVERGED, 0]
    assert solution.failed_at.tolist() == pytest.approx([math.nan, 1, 0, math.nan], abs=1e-3, nan_ok=True)
    close(solution.y[[0, 3], :, 0], torch.stack([-1 / (1 + t), 1 / (4 - t)]), 1e-5)
    close(solution.y[1, :4, 0], 1 / (1 - t[:4]), 1e-4)
    assert solution.y[1, 4:].isnan().all()


@pytest.mark.parametrize("method", ["radau", "tsit5", "auto", "dopri5"])
def test_stalling_and_running_out_of_steps_have_their_own_status(method):
    stalled = sr.solve(lambda t, y: -0.5 / y, [1.0], [0, 2], method=method, min_step=1e-6)
    assert stalled.status == sr.Status.STALLED and float(stalled.failed_at) == pytest.approx(1, abs=1e-3)
    tired = sr.solve(lambda t, y: torch.cos(50 * t), [0.0], [0, 100], method=method, max_steps=20)
    assert tired.status == sr.Status.OUT_OF_STEPS and tired.y[0, 1].isnan()
    assert "max_steps" in sr.Status(int(tired.status)).message


@pytest.mark.parametrize("method", OWN)
def test_a_short_first_or_last_step_is_no_failure(method):
    assert sr.solve(lambda t, y: -y, [1.0], [0, 1e-7], min_step=1e-5, method=method).status == 0
    assert (
        sr.solve(lambda t, y: -y, [1.0], [0, 1 + 1e-7], rtol=1e-3, min_step=0.1, max_step=0.1, method=method).status
        == 0
    )


def test_a_fixed_step_method_takes_max_step():
    solution = sr.solve(lambda t, y: -y, [1.0], [0, 1], method="euler", max_step=0.25)
    assert float(solution.y[0, 1]) == pytest.approx(0.75**4)


def test_rounding_leaves_no_empty_last_step():
    solution = sr.solve(lambda t, y: -y, [1.0], [0, 0.14], method="euler", max_step=0.01)
    assert solution.status == 0 and float(solution.y[0, 1]) == pytest.approx(0.99**14)


def stepping(method):
    return {"method": method, "rtol": 1e-4, "max_step": 0.3 if method in FIXED else None}


@pytest.mark.parametrize("method", METHODS)
def test_a_right_hand_side_may_write_into_its_arguments_or_reuse_its_output(method):
    y0, t, out = tensor([[1.0, 2.0], [3.0, 4.0]]), tensor([0, 0.5, 1]), torch.empty(2, 2, dtype=torch.float64)
    expected = sr.solve(lambda t, y: -y * (t + 1), y0, t, **stepping(method))
    for rhs in (lambda t, y: y.neg_().mul_(t.add_(1)), lambda t, y: torch.mul(-y, t + 1, out=out)):
        assert torch.equal(sr.solve(rhs, y0, t, **stepping(method)).y, expected.y)
    assert y0.tolist() == [[1, 2], [3, 4]] and t.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("method", OWN)
def test_a_right_hand_side_may_use_autograd_itself(method):
    def descent(t, y):
        return -torch.autograd.grad(y.requires_grad_().square().sum(), y)[0]

    close(sr.solve(descent, [1.0], [0, 1], method=method).y[0, 1], math.exp(-2), 1e-5)


def test_a_jacobian_may_do_so_too_and_gradients_stay_right():
    y0, out = tensor([1.0]).requires_grad_(), torch.empty(1, 1, 1, dtype=torch.float64)
    end = sr.solve(lambda t, y: y.square_().neg_(), y0, [0, 1], jacobian=lambda t, y: out.copy_(y.mul_(-2))).y[0, 1]
    close(torch.cat([end, *torch.autograd.grad(end, y0)]), [0.5, 0.25], 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_right_hand_side_is_never_called_past_a_members_last_time(method):
    t, seen = tensor([[0.1, 0.3]] + [[0.1, 5.7]] * 9 if method in OWN else [[0.1, 0.3], [0.1, 5.7]]), []
    solution = sr.solve(lambda t, y: seen.append(t) or -1e-3 * y, torch.ones(len(t), 1), t, **stepping(method))
    assert (torch.cat(seen, 1) <= t[:, 1:]).all()
    close(solution.y[:, 1], torch.exp(-1e-3 * torch.diff(t)), 1e-5)


@pytest.mark.parametrize("method", ["radau", "tsit5", "auto", "dopri5"])
def test_decreasing_times_run_backward(method):
    t = tensor([2, 1.5, 0])
    solution = sr.solve(lambda t, y: -t * y**2, [[0.25], [1.0]], t, method=method, min_step=1e-7)
    close(solution.y[0, :, 0], 2 / (t**2 + 4), 1e-5)
    assert torch.equal(solution.t, t) and float(solution.failed_at[1]) == pytest.approx(2**0.5, abs=1e-3)


@pytest.mark.parametrize("method", ["radau", "tsit5", "auto", "dopri5"])
def test_gradients_reach_the_start_and_what_rhs_closes_over(method):
    rate, y0 = tensor(0.7).requires_grad_(), tensor([[2.0], [3.0]]).requires_grad_()
    sr.solve(lambda t, y: -rate * y, y0, [0, 0.4, 1], rtol=1e-9, method=method).y.sum().backward()
    close(y0.grad, 1 + math.exp(-0.28) + math.exp(-0.7), 1e-6)
    close(rate.grad, -5 * (0.4 * math.exp(-0.28) + math.exp(-0.7)), 1e-6)


@pytest.mark.parametrize("method", OWN)
def test_a_failed_member_does_not_spoil_the_others_gradients(method):
    rate = tensor(1.0).requires_grad_()
    solution = sr.solve(lambda t, y: rate * y**2, [[-1.0], [1.0], [math.nan]], [0, 2], min_step=1e-6, method=method)
    solution.y[0, 1, 0].backward()
    close(rate.grad, 2 / 9, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"t": [0, 1, 0.5]}, "backward, when all times decrease"),
        ({"rtol": 0}, "rtol"),
        ({"atol": [1e-6] * 3}, "one per component"),
        ({"method": "rk45"}, "unknown method"),
        ({"method": "rk4"}, "max_step"),
        ({"rhs": lambda t, y: y[:, 0]}, r"shape \(1, 2\)"),
        ({"t": tensor([0, 1]).requires_grad_()}, "do not reach the times"),
    ],
)
def test_a_bad_problem_is_refused(arguments, words):
    with pytest.raises(sr.InputError, match=words):
        sr.solve(**{"rhs": lambda t, y: -y, "y0": [1.0, 2.0], "t": [0, 1], **arguments})


def test_a_signal_is_exact_for_cubics_and_does_not_overshoot_when_not_smooth():
    t, fine = tensor([0, 0.2, 0.5, 0.6, 1.1, 1.5, 2]), times(2, 50)
    close(sr.Signal(t, (t**3 - t)[None, :, None])(fine)[0, :, 0], fine**3 - fine, 1e-12)
    step = sr.Signal(t, (t > 0.55).double()[None, :, None], smooth=False)(fine)
    assert step.min() == 0 and step.max() == 1


def test_a_window_of_a_signal_has_the_whole_signals_values():
    t, index = times(2, 9), torch.tensor([[1, 2, 3, 4], [6, 7, 8, 8]])
    signal = sr.Signal(t, torch.stack([(3 * t).sin(), t.exp()])[..., None])
    inside = t[index[:, :1]] + tensor([0.1, 0.3, 0.5])
    close(cut_windows(signal, torch.tensor([0, 1]), index)(inside), signal(inside), 1e-15)
