"""Every call that takes a field reads a DataArray by its labels, as `from_xarray` does."""

import numpy as np
import pytest
import torch
import xarray as xr

import sropinf_torch as sr

T, X = np.linspace(0, 1, 21), np.arange(16) * np.pi / 8
PHASE = X[:, None] + 2 * X - T[:, None, None]
U = np.stack([np.exp(-T[:, None, None]) * np.sin(PHASE), np.cos(PHASE) + np.cos(X[:, None] - T[:, None, None])], 1)
ARRAY = xr.DataArray(U, {"time": T, "field": ["a", "b"], "x": X, "y": X}, name="u")
GRID = sr.Grid((16, 16), (2 * np.pi, 2 * np.pi))


def closed(array):
    return xr.concat([array, array.isel(x=[0]).assign_coords(x=[2 * np.pi])], "x")


FORMS = {
    "transposed": lambda array: array.T,
    "flipped": lambda array: array.isel(y=slice(None, None, -1)),
    "renamed": lambda array: array.rename(x="lon", y="lat").transpose(..., "lat", "lon"),
    "of other names": lambda array: array.rename(x="eta", y="xi").transpose(..., "xi", "eta"),
    "with its end point": closed,
    "with one level": lambda array: array.expand_dims(z=[5.0], axis=-1),
    "without coordinates": lambda array: array.drop_vars(["x", "y"]).T,
    "without labels": lambda array: xr.DataArray(array.values),
}
FIELD_FORMS = {
    "fields reversed": lambda array: array.isel(field=[1, 0]),
    "a dataset": lambda array: array.to_dataset("field")[["b", "a"]].transpose("y", "x", ...),
}


@pytest.fixture(scope="module")
def model():
    return sr.fit(sr.Snapshots.from_xarray(ARRAY), 4, 1e-10, degree=1, template="none")


@pytest.mark.parametrize("form", FORMS | FIELD_FORMS)
def test_a_model_reads_its_start_by_the_labels(form, model):
    relabel, expected = (FORMS | FIELD_FORMS)[form], model.predict(U[:3], T).u
    starts = ARRAY[:3].rename(time="member")
    torch.testing.assert_close(model.predict(relabel(starts), T).u, expected)
    torch.testing.assert_close(model.encode([relabel(start) for start in starts]), model.encode(U[:3]))


@pytest.mark.parametrize("form", FORMS)
def test_so_do_grids_pdes_and_perturbations(form):
    plain, labelled, pde = U[0, 1], FORMS[form](ARRAY[0, 1]), sr.NavierStokes2D(points=16)
    for call in (pde.rhs, GRID.derivative, lambda u: GRID.inner(u, plain), lambda u: sr.perturb(u, GRID, 2, 0.1)):
        torch.testing.assert_close(call(labelled), call(plain))
    torch.testing.assert_close(pde.simulate(labelled, T[:2], 0.05).u, pde.simulate(plain, T[:2], 0.05).u)


@pytest.mark.parametrize("form", [*[*FORMS][:-1], "fields reversed"])
@pytest.mark.parametrize("grid", [None, GRID])
def test_errors_compare_like_points(form, grid):
    other = (FORMS | FIELD_FORMS)[form](1.1 * ARRAY)
    assert sr.relative_error(other, ARRAY, grid=grid).tolist() == pytest.approx([0.1])
    if form in FORMS:
        assert sr.relative_error(U[None], other, grid=grid).tolist() == pytest.approx([1 / 11])
        assert sr.cumulative_error(other, U, grid=grid).shape == (1, 21)


@pytest.mark.parametrize("form", [*FORMS][:-1])
def test_snapshots_are_made_by_the_labels(form):
    array = FORMS[form](ARRAY)
    data = sr.Snapshots([array, array], T, GRID.length, dudt=[2 * array] * 2)
    np.testing.assert_array_equal(data.u[1], U)
    np.testing.assert_array_equal(data.dudt[1], 2 * U)
    assert data.field_names == ("a", "b")


def test_a_template_is_read_by_the_labels():
    data = sr.Snapshots.from_xarray(ARRAY)
    templates = U[0], ARRAY[0].T, FIELD_FORMS["a dataset"](ARRAY[0])
    plain, *labelled = (sr.fit(data, 2, 1e-8, degree=1, template=template).encode(U[5]) for template in templates)
    torch.testing.assert_close(labelled, [plain] * 2)


def test_other_coordinates_are_refused_or_reported(model):
    start = ARRAY[0]
    for wrong, words in [
        (start.assign_coords(x=2 * X), "not those of the grid"),
        (start.roll(x=3, roll_coords=True), "must rise or fall"),
        (start.assign_coords(field=["b", "c"]), "fields are b, c, but a, b"),
        (start.isel(y=0), "do not include 2 space axes"),
        (start.expand_dims(z=[0.5, 1.5]), "but 2 are expected"),
    ]:
        with pytest.raises(sr.InputError, match=f"the initial state: .*{words}"):
            model.encode(wrong)
    with pytest.warns(sr.ReliabilityWarning, match="starts at x = -3"):
        model.encode(start.assign_coords(x=X - 3))
    with pytest.warns(sr.ReliabilityWarning, match="different times"):
        sr.relative_error(ARRAY.assign_coords(time=T + 1), ARRAY)
