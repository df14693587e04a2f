"""Records whose continuation is known exactly, or whose statistics are."""

import numpy as np
import torch
from toys import TAU

import sropinf_torch as sr
from sropinf_torch.space.snapshots import picked

X = np.arange(32) * TAU / 32


def bump(x):
    return np.exp(2 * (np.cos(x) - 1))


def pulses(t, x=X):
    """Two pulses that cross at different speeds."""
    t = np.asarray(t)[:, None]
    return bump(x - 1.3 * t) + 0.6 * bump(x + 0.7 * t - 2)


def weather(seed, count=400, points=32):
    """Waves that travel, fade and are stirred at random, so that skill lasts for some twenty snapshots."""
    rng, k = np.random.default_rng(seed), np.arange(points // 2 + 1)
    z = np.zeros((count + 100, len(k)), complex)
    for i in range(1, len(z)):
        z[i] = np.exp(-0.3j * k - 0.03 - 0.005 * k) * z[i - 1] + rng.normal(size=(len(k), 2)) @ [1, 1j]
    return sr.Snapshots(np.fft.irfft(z[100:], points), np.arange(count), TAU)


def first(data, count):
    return picked(data, range(len(data)), data.timetable.valid.cumsum(1) <= count)


def error(u, truth):
    """Relative to the truth's fluctuation about its time mean."""
    truth = torch.as_tensor(truth, device="cpu").reshape(u.shape)
    return float(((u - truth).abs().square().nansum() / (truth - truth.mean(1, True)).abs().square().nansum()).sqrt())


def continued(data, share=0.7, **options):
    """Return an emulator of the first snapshots, and the error with which it continues them."""
    count = round(share * data.counts[0])
    model, inputs = sr.emulate(first(data, count), **options), None
    if data.parameters is not None and data.parameters.ndim == 3:
        inputs = data.parameters[:, count:]
    return model, error(model.predict(first(data, count), data.t[count:], inputs).u, data.u[:, count:])
