"""Every kind of model decodes at given points, shifts its states, and draws plausible ones."""

from pathlib import Path

import pytest
import torch
import toys
from toys import TAU, close, tensor

import sropinf_torch as sr
from sropinf_torch.space.stencil import Stencil

pytestmark = pytest.mark.usefixtures("quietly")
KINDS = toys.kinds()


def uniform(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.fixture(scope="module")
def kdv():
    data = toys.kdv()[1]
    return data, sr.identify(data, ["u_xxx", "u u_x"])


def test_a_stencil_follows_a_smooth_field_along_even_uneven_and_falling_axes():
    def field(x, y, z):
        return (2 * x).sin() * y.cos() * (1 + z - z**3)

    uneven = toys.points(64) + 0.2 * toys.points(64).sin()
    grid = sr.Grid((32, 64, 7), (TAU, TAU, None), x=(None, uneven, torch.cos(toys.times(3, 7))))
    at = uniform(50, 3) * tensor([TAU, TAU, 1.9]) - tensor([0, 0, 0.9])
    close(Stencil.checked(grid, at)(field(*torch.meshgrid(grid.x, indexing="ij"))), field(*at.T), 1e-5)


def test_a_stencil_is_exact_for_a_plane_among_listed_points_and_takes_nothing_from_a_mask():
    points, slope = uniform(200, 2), tensor([2.0, -3.0])
    at = torch.cat([0.1 + 0.8 * uniform(20, 2).flip(1), points[:3]])
    close(Stencil.checked(sr.Grid(200, None, positions=points), at)(1 + points @ slope), 1 + at @ slope, 1e-9)
    grid = sr.Grid(6, None, mask=[0, 0, 1, 1, 0, 0])
    u = tensor([1, 2, torch.nan, torch.nan, 5, 6])
    close(Stencil.checked(grid, [0.5, 1.5, 4.0])(u), [1.5, 2, 5], 1e-12)


@pytest.mark.parametrize(
    ("grid", "at", "words"),
    [
        (sr.Grid(8, TAU), [1.0, 90.0], "x = 90 lies outside the model's domain, 0 to 6.28"),
        (sr.Grid((8, 5), (TAU, None)), [[1.0, -0.1]], "y = -0.1 lies outside"),
        (sr.Grid((8, 5), (TAU, None)), [1.0, 2.0, 3.0], "needs 2 finite coordinate"),
        (sr.Grid(6, None, mask=[0, 0, 1, 1, 0, 0]), [2.5], "among masked points"),
        (sr.Grid(200, None, positions=uniform(200, 2)), [[2.0, 0.5]], "outside the model's points"),
    ],
)
def test_a_position_without_values_is_refused(grid, at, words):
    with pytest.raises(sr.InputError, match=words):
        Stencil.checked(grid, at)


@pytest.mark.parametrize(
    "kind", ["scalar", "no shift", "uneven grid", "two fields", "complex", "channel", "two shifts"]
)
def test_values_at_points_are_those_of_the_whole_field(kind, monkeypatch):
    model = KINDS[kind]()[1]
    y, at = model.draw_states(5), 0.9 * uniform(2, len(model.grid.shape))
    expected = Stencil.checked(model.grid, at)(model.decode(y))
    monkeypatch.setattr(model, "_decode", None)
    close(model.decode_at(y, at), expected, 1e-2 if kind == "two shifts" else 1e-4)
    assert model.decode_at(y[0] * torch.nan, at).isnan().all()


def test_shifting_a_state_shifts_its_forecast(kdv):
    for data, model in (kdv, KINDS["scalar"]()):
        y = model.encode(data.u[:, 3])
        first, second = model.decode(model.integrate(torch.cat([y, model.move(y, [0.7])]), data.t[:5]).y)
        close(second, data.grid.shift(first, 0.7), 1e-5)
        close(model.decode_at(y, data.grid.x[0][[3, 9]]), model.decode(y)[:, [3, 9]], 1e-5)
    with pytest.raises(sr.InputError, match="invariances, which are: x"):
        model.move(y, [1.0, 2.0])


def test_an_equation_draws_its_training_snapshots_and_an_older_file_smooth_fields(kdv, tmp_path):
    data, model = kdv
    model.save(tmp_path / "m")
    drawn = model.decode(sr.load_model(tmp_path / "m").draw_states(8))
    assert float(torch.cdist(torch.fft.rfft(drawn).abs(), torch.fft.rfft(data.u[0]).abs()).amin(1).max()) < 1e-2
    older = sr.load_model(Path(__file__).parents[1] / "released/model_file_2/run/equation.safetensors")
    y = older.draw_states(8)
    assert y.isfinite().all() and not torch.equal(y, older.draw_states(8, seed=1))
    assert torch.equal(y, older.draw_states(8))
