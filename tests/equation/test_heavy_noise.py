"""Equations from snapshots with so much noise that no forecast can start from one."""

from functools import cache

import numpy as np
import pytest
import torch
import toys

import sropinf_torch as sr
from sropinf_torch.equation import likelihood

TRUE = {"u_xx": -1, "u_xxxx": -1, "u u_x": -1}


@cache
def chaos(seed=0, points=128, length=32 * np.pi, count=500):
    """Kuramoto-Sivashinsky by Cox and Matthews's ETDRK4, with two steps from one snapshot to the next."""
    k = np.append(np.arange(points // 2), 0) * 2 * np.pi / length
    z = 0.5 * (k**2 - k**4)
    c = z[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)  # a contour, which avoids cancellation
    e = np.exp(c)
    cubics = (-4 - c + e * (4 - 3 * c + c**2), 2 + c + e * (c - 2), -4 - 3 * c - c**2 + e * (4 - c))
    q, f1, f2, f3 = (0.5 * f.mean(1).real for f in ((np.exp(c / 2) - 1) / c, *(f / c**3 for f in cubics)))

    def flux(v):
        return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)

    x, rows = np.arange(points) * 2 * np.pi / points, []
    v = np.fft.rfft(np.cos(x) * (1 + np.sin(x)) + 0.1 * np.random.default_rng(seed).normal(size=points)) * (k > 0)
    for _ in range(2 * (count + 200)):
        a = np.exp(z / 2) * v + q * (n1 := flux(v))
        n3 = flux(np.exp(z / 2) * v + q * (n2 := flux(a)))
        v = np.exp(z) * v + f1 * n1 + 2 * f2 * (n2 + n3) + f3 * flux(np.exp(z / 2) * a + q * (2 * n3 - n1))
        rows.append(np.fft.irfft(v))
    return np.array(rows[1::2][-count:])


def small(count=200):
    return chaos(0, 48, 22.0, count)


def noisy(u, noise, length=22.0, seed=0, dt=1.0, gaps=0.0):
    rng = np.random.default_rng([1, seed])
    u = np.where(rng.random(u.shape) < gaps, np.nan, u + noise * u.std() * rng.normal(size=u.shape))
    return sr.Snapshots(u, dt * np.arange(len(u)), length, gaps="fill")


def check(equation, tolerance, expected=TRUE):
    assert equation.terms == pytest.approx(expected, rel=tolerance)
    assert equation.report["trusted"], equation.report["verdict"]


@pytest.mark.parametrize(
    ("noise", "count", "gaps", "terms"),
    [(0.3, 200, 0, None), (0.01, 48, 0, None), (0.1, 120, 0.1, None), (0.6, 200, 0, [*TRUE])],
)
def test_the_terms_of_chaos_are_found(noise, count, gaps, terms):
    data = noisy(small(count), noise, gaps=gaps)
    with torch.device("meta"):  # on which a tensor that was made without a device would fail
        check(sr.identify(data, terms), 0.05)


def test_a_large_offset_changes_nothing_but_the_origin():
    data = noisy(small(100), 0.2)
    data.u = data.u + 300
    equation = sr.identify(data)
    assert equation.report["trusted"]
    toys.close(equation.predict(small()[0] + 300, np.arange(4)).u[0] - 300, torch.from_numpy(small()[:4]), 0.03)


def test_windows_that_chaos_makes_too_long_give_way_to_their_halves():
    check(sr.identify(noisy(small(400)[::3], 0.2, dt=3.0), [*TRUE]), 0.05)


def test_the_end_of_the_record_only_validates():
    u = small()
    equation = sr.identify(noisy(np.concatenate([u[:150], u[150:][::-1]]), 0.2), [*TRUE])
    assert equation.terms == pytest.approx(TRUE, rel=0.05) and not equation.report["trusted"]


@pytest.mark.parametrize(("u", "noise"), [(abs, 0.3), (np.asarray, 0.001)])
def test_hopeless_data_and_harmless_noise_get_no_windows(u, noise, monkeypatch):
    monkeypatch.delattr(likelihood, "Windows")
    assert sr.identify(noisy(u(small()), noise)).report["trusted"] == (u is not abs)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("noise", "terms", "tolerance"), [(0.1, None, 0.02), (0.3, None, 0.05), (0.77, [*TRUE], 0.05)])
def test_the_flow_of_data_assimilation_benchmarks(noise, terms, tolerance, seed):
    equation = sr.identify(noisy(chaos(seed), noise, 32 * np.pi, seed), terms)
    check(equation, tolerance)
