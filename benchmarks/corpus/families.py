"""Families of generated records. The seed draws each one's physics, its start and its sampling."""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct, idct
from scipy.integrate import solve_ivp

import sropinf_torch as sr

Arrays = dict[str, np.ndarray]


def pulse(random: np.random.Generator) -> Arrays:
    """A pulse of Burgers' equation that steepens and fades."""
    x, t, k = np.arange(128) * 10 / 128, np.linspace(0, 6, 151), np.arange(65) * np.pi / 5
    viscosity, drift, width = random.uniform([0.05, 0.5, 0.6], [0.2, 2.0, 1.2])

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        return np.fft.irfft(-1j * k * np.fft.rfft(drift * u + u**2 / 2) - viscosity * k**2 * np.fft.rfft(u))

    return {"u": _solved(rate, np.exp(-(((x - 5) / width) ** 2)), t), "x": x, "t": t}


def front(random: np.random.Generator) -> Arrays:
    """A front of Nagumo's equation that sharpens as it crosses an interval."""
    x, t, k = np.linspace(0, 60, 241), np.linspace(0, 20, 201), np.arange(241) * np.pi / 60
    threshold, width = random.uniform([0.05, 1.0], [0.3, 2.5])

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        return 4 * u * (1 - u) * (u - threshold) - idct(k**2 * dct(u, 1), 1)

    return {"u": _solved(rate, 1 / (1 + np.exp((x - 18) / width)), t), "x": x, "t": t, "period": np.array(np.nan)}


def phase(random: np.random.Generator) -> Arrays:
    """A pulse of the Ginzburg-Landau equation that travels and turns its phase while it settles."""
    x, t, k = np.arange(128) * 30 / 128, np.linspace(0, 6, 181), np.fft.fftfreq(128, 30 / 128) * 2 * np.pi
    height, damping, speed = random.uniform([1.0, 0.01, 0.5], [1.4, 0.05, 2.0])

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        return np.fft.ifft((-1j * speed * k - (damping + 0.5j) * k**2) * np.fft.fft(u)) + 1j * abs(u) ** 2 * u

    return {"u": _solved(rate, height / np.cosh(x - 15) + 0j, t), "x": x, "t": t}


def chaos(random: np.random.Generator) -> Arrays:
    """Kuramoto-Sivashinsky chaos on a domain of length 32."""
    pde = sr.KuramotoSivashinsky(1.0, 128, 32.0)
    waves = np.exp(2j * np.pi * np.arange(1, 7)[:, None] * pde.x.numpy() / 32)
    start = ((random.standard_normal(6) + 1j * random.standard_normal(6)) @ waves).real / 2
    return _after(pde, start, 50 + 0.5 * np.arange(200), 0.01)


def noise(random: np.random.Generator) -> Arrays:
    """The paper's beating wave under white noise of 0.1% to 3%."""
    arrays = _beating(random, 0.01 * np.arange(150))
    level = 10 ** random.uniform(-3, -1.5) * arrays["u"].std()
    return arrays | {"u": arrays["u"] + level * random.standard_normal(arrays["u"].shape)}


def coarse(random: np.random.Generator) -> Arrays:
    """The same wave with only 5 to 12 snapshots in each beat."""
    return _beating(random, random.integers(4, 10) / 100 * np.arange(60))


FAMILIES = (pulse, front, phase, chaos, noise, coarse)


def _solved(rate: Callable[[float, np.ndarray], np.ndarray], start: np.ndarray, t: np.ndarray) -> np.ndarray:
    return solve_ivp(rate, (0, t[-1]), start, "DOP853", t, rtol=1e-10, atol=1e-12).y.T


def _beating(random: np.random.Generator, t: np.ndarray) -> Arrays:
    pde = sr.KuramotoSivashinsky(points=64)
    x = pde.x.numpy()
    start = -np.sin(x) + 2 * np.cos(2 * x) + 3 * np.cos(3 * x) - 4 * np.sin(4 * x)
    return _after(pde, start, 120 + random.integers(50) / 100 + t, 1e-3)


def _after(pde: sr.PDE, start: np.ndarray, t: np.ndarray, dt: float) -> Arrays:
    return {"u": pde.simulate(start, np.append(0, t), dt).u[0, 1:].numpy(), "x": pde.x.numpy(), "t": t}
