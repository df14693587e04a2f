import h5py
import netCDF4
import numpy as np
import pytest

from sropinf_torch.errors import InputError, ReliabilityWarning
from sropinf_torch.io.load import load_snapshots
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.space.layout import Layout

PACKED = {"scale_factor": np.float32(2**-13), "add_offset": 0.5}
MARKS = {
    "default fill": ("f4", 9.969209968386869e36, {}),
    "default fill of integers": ("i2", -32767, PACKED),
    "valid range": ("f8", -999, {"valid_range": [-5.0, 5.0]}),
    "valid maximum of another type": ("f4", 7, {"valid_max": 5.1}),
    "packed valid minimum": ("i2", -30000, PACKED | {"valid_min": np.int16(-20000)}),
    "unpacked valid range": ("i2", -30000, PACKED | {"valid_range": np.float32([-2, 2])}),
    "negative scale": ("i2", 30000, {"scale_factor": -(2.0**-13), "add_offset": 0.5, "valid_min": -2.0}),
    "mark of another type": ("f4", 1e20, {"missing_value": 1e20}),
    "mark as text": ("f8", -99, {"missing_value": "-99"}),
}


@pytest.mark.filterwarnings("ignore:.*cannot be safely cast")
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("kind", MARKS)
def test_a_missing_value_is_never_data(kind, form, netcdf, wave, refusal):
    dtype, mark, attributes = MARKS[kind]
    stored = (np.round((wave.u - 0.5) / attributes["scale_factor"]) if dtype == "i2" else wave.u).astype(dtype)
    wave.check(load_snapshots(netcdf(stored, wave.x, wave.t, form, u=attributes)), 1e-4)
    stored[3, 5] = mark
    assert "snapshot 3 (t = 0.3), at point 5" in refusal(netcdf(stored, wave.x, wave.t, form, u=attributes))


def test_snapshots_that_were_never_written_are_left_out_with_a_note(tmp_path, wave, capsys):
    written = [1, 2, 3, 5, 6, 7, 8, 9]
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        file.update(x=wave.x, t=wave.t, gain=np.arange(12))
        file.create_dataset("u", wave.u.shape, float, fillvalue=-9999)[written] = wave.u[written]
    data = load_snapshots(path, inputs="gain")
    assert "left out 4 snapshot(s) that are wholly missing" in capsys.readouterr().out
    np.testing.assert_array_equal(data.u[0], wave.u[written])
    assert data.t.tolist() == wave.t[written].tolist() and data.parameters.ravel().tolist() == written
    ensemble = EnsembleFile(path, Layout.of(data), ReadOptions())
    assert ensemble.initial_states(0, 1).t[0] == 0.1
    with pytest.warns(ReliabilityWarning, match="left out 4"):
        assert ensemble.read(0, 1).counts == (8,)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_records_past_a_variables_last_one_are_missing(form, tmp_path, wave):
    counts = np.round(1000 * wave.u[:9])
    with netCDF4.Dataset(tmp_path / "run.nc", "w", format=form) as file:
        for name, size in (("t", None), ("x", 32)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = wave.arrays[name]
        file.createVariable("u", "i4", ("t", "x"))[:9] = counts
    np.testing.assert_array_equal(load_snapshots(tmp_path / "run.nc", stride=2).u[0], counts[::2])


def test_points_missing_throughout_are_a_mask_that_later_files_must_keep_to(npz, wave, refusal):
    land = np.isin(np.arange(32), [4, 5])
    u = np.where(land, np.nan, wave.u)
    data = load_snapshots([npz(**wave.arrays | {"u": u}), npz(**wave.arrays)])
    assert data.grid.mask.tolist() == land.tolist() and data.grid.length == (None,)
    np.testing.assert_array_equal(data.u, [u, u])
    assert "not in the grid's mask" in refusal([npz(**wave.arrays), npz(**wave.arrays | {"u": u})])
    layout = Layout.of(data)
    for state in (npz(u=u[0]), npz(u=wave.u[0]), npz(u=u[0, ::-1], x=wave.x[::-1])):
        np.testing.assert_array_equal(EnsembleFile(state, layout, ReadOptions()).initial_states().u, u[:1])
    with pytest.raises(InputError, match="state 0, at point 6"):
        EnsembleFile(npz(u=np.roll(u[0], 1)), layout, ReadOptions()).initial_states()


@pytest.fixture
def text(tmp_path):
    def save(rows):
        cells = [["" if cell is None else str(cell) for cell in row] for row in rows]
        (tmp_path / "run.csv").write_text("".join(",".join(row) + "\n" for row in cells))
        return tmp_path / "run.csv"

    return save


BARE = {"axes": "t,x", "length": "2pi", "dt": 0.1}


@pytest.mark.parametrize(
    ("place", "words"),
    [(np.s_[4], "line 5 is"), (np.s_[0], "line 1 is"), (np.s_[:, -1], "last cell"), (np.s_[:, 0], "first cell")],
)
def test_an_empty_row_or_edge_without_coordinates_is_refused(place, words, text, wave, refusal):
    cells = wave.u.astype(object)
    cells[place] = None
    assert words in refusal(text(cells), **BARE)
    assert load_snapshots(text(cells), border="none", **BARE).u.numel() == wave.u.size - wave.u[place].size


def test_a_delimiter_after_every_line_or_a_gap_under_a_title_is_nothing_missing(text, wave):
    wave.check(load_snapshots(text([*row, None] for row in wave.u), **BARE))
    wave.check(load_snapshots(text([["Run 3"], [None] * 32, *wave.u]), **BARE))


@pytest.mark.parametrize("row", [0, 4, 11])
def test_a_missing_row_at_a_known_time_is_left_out(row, text, wave, capsys):
    cells = np.column_stack([wave.t, wave.u]).astype(object)
    cells[row, 1:] = None
    bare = np.where(np.arange(12)[:, None] == row, np.nan, wave.u)
    long = [["t", "x", "u"], *([wave.t[i], wave.x[j], u] for (i, j), u in np.ndenumerate(bare))]
    for rows, options in (([["t", *wave.x], *cells], {}), (bare, BARE), (long, {})):
        data = load_snapshots(text(rows), **options)
        np.testing.assert_allclose(data.t, np.delete(wave.t, row))
        np.testing.assert_array_equal(data.u[0], np.delete(wave.u, row, 0))
        assert "left out 1 snapshot" in capsys.readouterr().out


@pytest.mark.parametrize("column", [0, 7, 31])
def test_an_empty_column_under_coordinates_is_masked(column, text, wave):
    cells = np.column_stack([wave.t, wave.u]).astype(object)
    cells[:, 1 + column] = None
    assert load_snapshots(text([["t", *wave.x], *cells])).grid.mask.nonzero().tolist() == [[column]]
