"""A breather and a front, from solvers that share nothing with the package."""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp


def soliton(x, t, speed=1.0):
    """Of i u_t + u_xx / 2 + |u|^2 u = 0. In its frame the phase turns at 2 + speed^2 / 2."""
    s = x - speed * t[:, None]
    return 2 / np.cosh(2 * s) * np.exp(1j * (speed * s + (2 + speed**2 / 2) * t[:, None]))


def breather(speed=1.3):
    """The exact solution of the same equation from 2 sech(x), set moving. Returns u, t and the period."""
    x, t = np.arange(256) * 40 / 256 - 20, np.linspace(0, 6, 601)[:, None]
    s = (x - speed * t + 20) % 40 - 20
    shape = (np.cosh(3 * s) + 3 * np.exp(4j * t) * np.cosh(s)) / (
        np.cosh(4 * s) + 4 * np.cosh(2 * s) + 3 * np.cos(4 * t)
    )
    return 4 * shape * np.exp(1j * (speed * s + (1 + speed**2) * t / 2)), t[:, 0], 40.0


@cache
def front():
    """u_t = u_xx + 4 u (1 - u)(u - 0.1) from a wide step, with no flux at the ends. Returns u, t and x."""
    from scipy.fft import dct, idct

    x, t = np.linspace(0, 100, 401), np.linspace(0, 30, 301)
    decay = (np.pi * np.arange(401) / 100) ** 2

    def rate(_, u):
        return 4 * u * (1 - u) * (u - 0.1) - idct(decay * dct(u, 1), 1)

    return solve_ivp(rate, (0, 30), 1 / (1 + np.exp((x - 25) / 3)), t_eval=t, rtol=1e-9, atol=1e-11).y.T, t, x
