import numpy as np
import pytest
import torch
from toys import Counted

import sropinf_torch as sr
from sropinf_torch.space.grid import grid_arguments, same_grid
from sropinf_torch.space.snapshots import joined, picked, read_rows, sample_rows, stored

U, T = np.arange(1.0, 41).reshape(5, 8), np.arange(5.0)


def test_a_single_run_gains_its_trajectory_axis_and_becomes_float64():
    data = sr.Snapshots(U.astype(">f4")[:, ::-1], T[:, None], length=1)
    assert data.u.shape == (1, 5, 8) and data.u.dtype == torch.float64 and data.t.shape == (5,)
    assert data.u[0, 0, 0] == 8


def test_runs_of_unequal_length_keep_their_own_times():
    data = sr.Snapshots([U, U[:3]], [T, 10 + 2 * T[:3]], length=1, parameters=[0.1, 0.2])
    assert data.counts == (5, 3) and data.u[1, 3:].isnan().all()
    assert data[1].t.tolist() == [10, 12, 14] and data[1].parameters.tolist() == [[0.2]]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"u": np.where(U == 12, np.nan, U)}, r"snapshot 1 \(t = 1\), at index \[3\]"),
        ({"u": np.ma.masked_equal(U, 12)}, "NaN or infinite"),
        ({"t": [0, 1, 1, 2, 3]}, "snapshot 2 of trajectory 0 has t = 1 after 1"),
        ({"u": U.T}, "t has 5 times, but trajectory 0 has 8"),
        ({"dudt": U[:4]}, "must match u"),
        ({"parameters": np.ones((3, 2))}, r"expected \(1, p\)"),
        ({"length": None}, "give either length"),
        ({"u": np.broadcast_to(1.0, (5, 2**40))}, "past the limit"),
    ],
)
def test_bad_snapshots_are_refused_with_the_place(arguments, words):
    with pytest.raises(sr.InputError, match=words):
        sr.Snapshots(**{"u": U, "t": T, "length": 1.0, **arguments})


def test_errors_follow_equations_36_and_37():
    truth = np.array([[3.0, 0], [0, 4]])
    u = truth + np.array([[0, 0.3], [0.4, 0]]) * [[2], [0]]
    assert sr.cumulative_error(u, truth)[0].tolist() == pytest.approx([0.6 / 3, 0.6 / 5])
    assert sr.relative_error(u[None], truth).tolist() == pytest.approx([0.12])


def test_a_failed_forecast_has_no_error_but_padding_does_not_count():
    data = sr.Snapshots([U, U[:3]], [T, T[:3]], length=1)
    forecast = 1.1 * data.u.nan_to_num(nan=5.0)
    assert sr.relative_error(forecast, data.u).tolist() == pytest.approx([0.1, 0.1])
    forecast[0, 4] = torch.nan
    assert sr.relative_error(forecast, data.u).isnan().tolist() == [True, False]


def test_errors_per_field_ignore_the_fields_sizes():
    truth = np.ones((1, 2, 2, 4)) * np.array([1e5, 1j])[:, None]
    errors = sr.relative_error(truth * np.array([1.01, 1.5])[:, None], truth, per_field=True)
    assert errors[0].tolist() == pytest.approx([0.01, 0.5])


def test_errors_never_broadcast():
    with pytest.raises(sr.InputError, match="shape"):
        sr.relative_error(np.ones((3, 5, 8)), U)


def test_coordinates_without_a_length_make_every_axis_bounded():
    line = sr.Snapshots(U, T, length=None, x=np.linspace(0, 1, 8)).grid
    assert (line.length, line.periods) == ((None,), ())
    assert line.inner(line.x[0], np.ones(8)) == pytest.approx(0.5)
    for given in ({"length": (None, None)}, {"x": (np.arange(2), np.arange(4))}):
        assert sr.Snapshots(U.reshape(5, 2, 4), T, **given).grid.length == (None, None)
    with pytest.raises(sr.InputError, match="needs a periodic axis"):
        line.shift(U, 1.0)


@pytest.mark.parametrize("wrap", [lambda u: [u, u], lambda u: [list(u)], lambda u: [[list(row) for row in u]]])
def test_a_masked_value_in_a_list_is_not_data(wrap):
    with pytest.raises(sr.InputError, match="snapshot 1"):
        sr.Snapshots(wrap(np.ma.masked_equal(U, 12)), T, length=1)


def test_points_missing_in_every_snapshot_become_the_mask():
    land = np.arange(8) == 2
    u = np.ma.masked_array(U, np.broadcast_to(land, U.shape))
    with pytest.warns(sr.ReliabilityWarning, match="no shift"):
        data = sr.Snapshots([u, u[:3]], [T, T[:3]], length=8, dudt=[U, U[:3]])
    grid = data.grid
    assert grid.mask.tolist() == land.tolist() and grid.periods == () and grid.x[0].tolist() == list(range(8))
    assert grid.weights.tolist() == pytest.approx((~land / 7).tolist())
    assert data.u[0].isnan().equal(grid.mask.expand(5, 8)) and data.dudt[0, :, 2].isnan().all()
    assert grid.inner(data.u[0, 0], data.u[0, 0]) == pytest.approx((U[0, ~land] ** 2).mean())
    assert same_grid(sr.Grid(8, **grid_arguments(grid)), grid.to("cpu"))
    assert not same_grid(sr.Grid(8, None), grid)
    with pytest.raises(sr.InputError, match=r"snapshot 1 \(t = 1\), at index \[3\]"):
        sr.Snapshots(np.where(U == 12, np.nan, U), T, grid=grid)


def test_lazy_snapshots_read_only_what_is_asked_for():
    u = torch.arange(2 * 6 * 8, dtype=torch.float64, device="cpu").reshape(2, 6, 8)
    whole = sr.Snapshots(u, np.arange(6), length=1.0)
    store = Counted(whole.store)
    lazy = stored(store, [np.arange(6)] * 2, whole.grid)
    early = picked(lazy, [0, 1], lazy.timetable.until(0.5))
    part = joined(early[1], lazy).to("cpu")
    assert part.is_lazy and part.counts == (3, 6, 6) and not store.seen
    assert torch.equal(part.read(0, [0, 2]), u[1, [0, 2]]) and store.seen == [(1, 0), (1, 2)]
    assert torch.equal(early.u, u[:, :3]) and torch.equal(read_rows(lazy, sample_rows(lazy, 4)), u.flatten(0, 1)[::4])
    assert picked(whole, [0, 1], whole.timetable.until(0.5)).read(0).data_ptr() == u.data_ptr()
