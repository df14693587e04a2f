"""Small problems that several test files share."""

import math

import torch

import sropinf_torch as sr

TAU = 2 * math.pi


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def times(end, count):
    return torch.linspace(0, end, count, dtype=torch.float64, device="cpu")


def points(count, length=TAU):
    return times(length, count + 1)[:-1]


def bump(x, sharpness=2.0):
    return torch.exp(sharpness * (torch.cos(x) - 1))


def close(actual, expected, tolerance):
    """Relative to the largest expected value."""
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    miss = float((actual - expected).detach().abs().max() / expected.abs().max())
    assert miss <= tolerance, f"off by {miss:.3g}"


class Burgers(sr.PDE):
    def __init__(self, nu=0.1, points=32):
        super().__init__(points, parameters={"nu": nu})

    def linear(self, nu):
        return -nu * self.k**2

    def nonlinear(self, u_hat, nu):
        return -0.5j * self.k * self.to_spectrum(self.to_grid(u_hat) ** 2)


class ShallowWater(sr.PDE):
    def __init__(self):
        super().__init__(32, fields=["h", "v"])

    def linear(self):
        return -0.1 * self.k**2

    def nonlinear(self, u_hat):
        h, v = self.to_grid(u_hat).unbind(1)
        return -1j * self.k * self.to_spectrum(torch.stack([h * v, v * v / 2 + h], 1))


class ForcedCubic(sr.PDE):
    """Has terms of every degree from 0 to 3."""

    def __init__(self):
        super().__init__(32, degree=3)

    def linear(self):
        return 1 - 0.2 * self.k**2 - 1.5j * self.k

    def nonlinear(self, u_hat):
        u = self.to_grid(u_hat)
        return self.to_spectrum(0.2 + 0.3 * u**2 - u**3)


def burgers(parameters=None, members=1, count=41):
    pde = Burgers()
    starts = sr.perturb(1 + bump(pde.x), pde.grid, members, 0.03, seed=1)
    return pde, pde.simulate(starts, times(2, count), 0.005, parameters)


def shallow_water():
    pde = ShallowWater()
    start = torch.stack([1 + 0.3 * bump(pde.x), 1 + 0.3 * bump(pde.x - 0.2)])
    return pde, pde.simulate(start, times(2, 61), 0.005)


def cubic():
    pde = ForcedCubic()
    return pde, pde.simulate(bump(pde.x) - 0.4, times(1.5, 41), 0.005)


def vortices():
    pde = sr.NavierStokes2D(0.05, (24, 20))
    x, y = pde.x
    start = 5 * (bump(x - 3) * bump(y - 3.5) - bump(x - 3.6) * bump(y - 2.5))
    return pde, pde.simulate(start, times(2, 41), 0.01)


def drift_2d():
    pde = sr.AdvectionDiffusion((1.5, -0.7), 0.1, (24, 21), (TAU, 2 * TAU))
    x, y = pde.x
    return pde, pde.simulate(bump(x - 1) * bump(y / 2 - 2), times(2, 41), 0.002)


def fronts_2d():
    """u_t = 8 u - 8 u^3 + laplacian(u) / 2 settles on two fronts, while its linear part grows by e^8 in unit time."""
    pde = pde_of(
        lambda s: 8 - s.k.square().sum(0) / 2,
        lambda s, u_hat: -8 * s.to_spectrum(s.to_grid(u_hat) ** 3),
        (45, 10),
        (TAU, TAU),
        degree=3,
    )
    x, y = pde.x
    return pde, x.sin() + 0.4 * (3 * x).sin() * y.cos() + 0.3 * x.sin() * (2 * y + 1).sin()


def channel():
    """Odd across the channel, so that its mean over y has no phase. Travels at 1.3."""
    t, x = times(3, 61), points(24)
    y = torch.cos(times(math.pi, 9))
    wave = x[:, None] - 1.3 * t[:, None, None]
    decay = torch.exp(-0.2 * t)[:, None, None]
    u = y * decay * torch.cos(wave) + y**3 * decay**3 * torch.sin(2 * wave)
    return sr.Snapshots(u[None], t, (TAU, None), x=(None, y))


def box(periodic=(True, True, True), count=41):
    """Two fields in 3-D that travel at (1, -0.5, 0.3) along the periodic axes, with two parts that fade."""
    t, sizes = times(3, count), (16, 15, 14)
    lines = [points(n) if wraps else 2 * torch.cos(times(math.pi, n)) for n, wraps in zip(sizes, periodic, strict=True)]
    x, y, z = (
        line - speed * wraps * t.view(-1, 1, 1, 1)
        for line, speed, wraps in zip(torch.meshgrid(lines, indexing="ij"), (1, -0.5, 0.3), periodic, strict=True)
    )
    fade = torch.exp(-0.4 * t).view(-1, 1, 1, 1)
    wave, ripple = x.cos() + y.sin() + z.cos() + 0.3 * (2 * x + y).sin(), fade * (3 * x - 2 * z).cos() * (3 * y).cos()
    u = torch.stack([wave + ripple, 5 * wave * x.sin() - 2 * ripple], 1)
    return sr.Snapshots(u[None], t, [TAU if wraps else None for wraps in periodic], x=lines)


def complex_wave():
    """A pulse that travels at 0.8 while its imaginary part fades."""
    t, x = times(3, 81), points(32)
    return sr.Snapshots(bump(x - 0.8 * t[:, None]) * (1 + 2j * torch.exp(-t[:, None])), t, TAU)


def drifts(seed, members, count=81):
    """Advection by a velocity that varies in time, differently for each member."""
    pde, t = sr.AdvectionDiffusion(1.0, 0.1, 32), times(2, count)
    draws = torch.rand(members, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64, device="cpu")
    v = 1 + 0.5 * torch.sin((2 + 3 * draws[:, :1]) * t + TAU * draws[:, 1:])
    return pde.simulate(bump(pde.x, 0.5), t, 0.005, {"v": v})


def kinds():
    """By name, a way to get (data, model) for every kind of model."""

    def fitted(data, rank, **options):
        return data, sr.fit(data, rank, 1e-10, **options)

    def viscosities():
        return burgers({"nu": tensor([0.1, 0.15, 0.2] * 3)}, 9)[1]

    def uneven():
        t, x = times(2, 41), points(48) + 0.2 * torch.sin(points(48))
        return sr.Snapshots(bump(x - t[:, None]) * torch.exp(-0.3 * t[:, None]), t, TAU, x=x)

    def discrete():
        pde, data = burgers()
        return data, sr.reproject(pde, data, 12, states="synthetic", dt=0.005, discrete=True)

    return {
        "scalar": lambda: fitted(burgers()[1], 6),
        "no shift": lambda: fitted(burgers()[1], 8, template="none"),
        "second harmonic": lambda: fitted(burgers()[1], 6, template=2, delta=1e-12),
        "profile template": lambda: fitted(burgers()[1], 6, template="first"),
        "uneven grid": lambda: fitted(uneven(), 1),
        "two fields": lambda: fitted(shallow_water()[1], 6),
        "complex": lambda: fitted(complex_wave(), 2),
        "constant and cubic": lambda: fitted(cubic()[1], 4, degree=3, constant=True),
        "two shifts": lambda: fitted(vortices()[1], 6),
        "channel": lambda: fitted(channel(), 2),
        "three shifts": lambda: fitted(box(), 2),
        "affine": lambda: fitted(viscosities(), 8),
        "interpolated": lambda: fitted(viscosities(), 8, dependence="interpolate"),
        "inputs": lambda: fitted(drifts(0, 3), 4),
        "discrete": discrete,
    }


def pde_of(linear, nonlinear, points=64, length=TAU, **options):
    return type("Toy", (sr.PDE,), {"linear": linear, "nonlinear": nonlinear})(points, length, **options)


def bare(data, every=1):
    """Without the derivatives."""
    parameters = data.parameters
    parameters = parameters[:, ::every] if parameters is not None and parameters.ndim == 3 else parameters
    names = {"field_names": data.field_names, "parameter_names": data.parameter_names}
    return sr.Snapshots(data.u[:, ::every], data.t[::every], parameters=parameters, grid=data.grid, **names)


def kdv():
    """A wave that breaks up into solitons of several speeds."""
    pde = pde_of(lambda s: 0.05j * s.k**3, lambda s, u: -0.5j * s.k * s.to_spectrum(s.to_grid(u) ** 2))
    return pde, bare(pde.simulate(pde.x.cos(), times(4, 61), 0.002))


class Counted:
    """A store that notes each (run, time) that is read from it."""

    def __init__(self, store):
        self.store, self.seen = store, []
        self.shape, self.is_complex, self.has_rates = store.shape, store.is_complex, store.has_rates

    def read(self, run, times, rates=False):
        self.seen += [(run, int(time)) for time in times]
        return self.store.read(run, times, rates)
