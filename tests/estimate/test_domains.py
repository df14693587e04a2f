"""The filter on other domains and symmetries, and on a model file from an earlier release."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
import toys
from mock_cuda import mock_cuda
from toys import TAU

import sropinf_torch as sr

pytestmark = pytest.mark.usefixtures("quietly")
T = toys.times(6, 61)


def follow(model, truth, t, count, members=24):
    """Read `count` random points with 3% noise, and return the settled error as a share of the field's variation."""
    grid, rng = model.layout.grid, np.random.default_rng(0)
    positions = torch.cartesian_prod(*grid.x) if grid.positions is None else grid.positions
    points = rng.choice(np.flatnonzero(truth[0].isfinite().flatten()), count, replace=False)
    values = truth.flatten(1)[:, points]
    size = float(values.std())
    noise = torch.randn(values.shape, dtype=values.dtype, generator=torch.Generator().manual_seed(0))
    estimate = sr.assimilate(model, sr.Observations(values + 0.03 * size * noise, t, positions[points]), members)
    error, spread = (
        math.sqrt(u[len(t) // 2 :].abs().square().nanmean()) for u in (estimate.u - truth, estimate.spread)
    )
    assert torch.equal(estimate.u.isnan(), truth.isnan()) and error / 3 < spread < 3 * error, (error, spread)
    return error / size


def test_a_complex_pulse_is_found_at_any_position_and_phase():
    def pulse(x, t):
        return toys.bump(x - 0.8 * t, 4) * (1 + 0.3 * torch.exp(2j * t) * (x - 0.8 * t).cos()) * torch.exp(1.3j * t)

    x, t = toys.points(48), toys.times(6, 121)
    model = sr.fit(sr.Snapshots(pulse(x, t[:, None]), t, TAU), 3, 1e-10, symmetries=["x", "phase"])
    assert follow(model, pulse(x - 2, T[:, None] + 1) * 1j, T, 6) < 0.05


def test_a_front_is_found_on_an_interval():
    x = toys.times(20, 101)
    model = sr.fit(sr.Snapshots((x - 5 - T[:, None]).tanh(), T, x=x), 1, 1e-10, symmetries=["x"])
    assert follow(model, (x - 8.3 - T[:, None]).tanh(), T, 12) < 0.05


@pytest.mark.parametrize("domain", ["mask", "list of points"])
def test_fields_that_cannot_be_shifted_are_followed(domain):
    points = torch.cartesian_prod(toys.times(3, 10), toys.times(2, 8))

    def field(t):
        u = (points[:, 0] - 2 * t[:, None]).cos() * (1 + points[:, 1])
        return u.masked_fill((points - 1).norm(dim=1) < 0.5, math.nan).view(-1, 10, 8) if domain == "mask" else u

    where = (
        {"x": (toys.times(3, 10), toys.times(2, 8))}
        if domain == "mask"
        else {"grid": sr.Grid(80, None, positions=points)}
    )
    assert follow(sr.fit(sr.Snapshots(field(T), T, **where), 2, 1e-10), field(T + 0.7), T, 5) < 0.03


def test_an_equation_that_keeps_no_training_states_is_followed():
    folder = Path(__file__).parents[1] / "released" / "model_file_2"
    model, data = sr.load_model(folder / "run" / "equation.safetensors"), np.load(folder / "wave.npz")
    truth = model.predict(np.roll(data["u"][0], 7), data["t"]).u[0]
    assert follow(model, truth, data["t"], 8, 64) < 0.05


@pytest.mark.slow
def test_an_equation_in_a_plane_is_followed_patch_by_patch():
    data = toys.vortices()[1]
    model = sr.identify(data)
    assert follow(model, data.u[0].roll((5, 3), (1, 2)), data.t, 100, 8) < 0.1


@pytest.mark.parametrize("kind", ["reduced", "equation"])
def test_host_and_cuda_tensors_never_meet(kind):
    pde, data = toys.burgers({"nu": toys.tensor([0.1, 0.2])}, 2)
    model = sr.fit(data, 3, 1e-6) if kind == "reduced" else sr.identify(data, ["nu u_xx", "u u_x"])
    readings = sr.Observations(data.u[0, :2, ::8], data.t[:2], pde.x[::8] + 1e-3)
    with mock_cuda():
        estimate = sr.assimilate(model.to("cuda"), readings, 3, smooth=True, rtol=1e-2)
        assert estimate.u.is_cuda and estimate.predict(data.t[2:3]).spread.is_cuda
    toys.close(estimate.u[:, ::8], readings.values, 0.3)
