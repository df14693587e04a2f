"""Models on grids with ends or a mask, and with a clock."""

import numpy as np
import pytest
import torch
from toys import TAU, bump, close, points, times

import sropinf_torch as sr

T, X, Y = times(6, 81), points(12, 1.0), points(9, 1.0)
LAND = X[:, None] + Y > 1.3
WAVE = torch.sin(3 * X[:, None] + Y - 2 * T[:, None, None])
SEA = (290 + Y + WAVE).masked_fill(LAND, torch.nan)


def sea():
    return sr.Snapshots(SEA[None], T, x=(X, Y))


def test_an_interval_gets_standard_opinf_without_a_warning_and_refuses_a_template(tmp_path):
    data = sr.Snapshots(WAVE[..., 0], T, x=X)
    sr.fit(data).save(tmp_path / "m")
    model = sr.load_model(tmp_path / "m")
    assert (model.shifts, model.grid.length, model.report["warnings"]) == (0, (None,), [])
    close(model.predict(data.u[:, 0], T).u, data.u, 1e-4)
    for template in (1, "first", X):
        with pytest.raises(sr.InputError, match="no periodic axis"):
            sr.fit(data, template=template)


def test_masked_points_stay_masked_and_count_in_no_error(tmp_path):
    sr.fit(sea()).save(tmp_path / "m")
    model = sr.load_model(tmp_path / "m")
    u = model.predict(SEA[0], T).u
    assert torch.equal(u.isnan(), SEA[None].isnan()) and torch.equal(model.time_mean.isnan(), LAND)
    assert model.report["warnings"] == [] and model.report["fluctuation_error"] < 1e-4
    for grid in (None, model.grid):
        assert sr.relative_error(u - 290, SEA[None] - 290, grid=grid) < 1e-4
    assert sr.relative_error(u * torch.nan, SEA[None]).isnan()


def test_a_masked_model_with_an_offset_is_refined_and_its_verdict_follows(quietly):
    model = sr.fit(sea(), 3, 0.05, offset=290)
    refined = sr.refine(model, sea(), windows=(3, 10), epochs=2)
    assert not model.report["trusted"] and refined.report["trusted"] and refined.report["warnings"] == []
    assert refined.report["validation_error"] < 0.01 * refined.report["fluctuation_error"] < 1e-4
    with pytest.raises(sr.InputError, match="other points"):
        sr.refine(model, sr.Snapshots(WAVE[None], T, x=(X, Y)))


def test_a_model_with_a_clock_takes_dates_and_durations_and_labels_its_forecast(tmp_path):
    dates = np.datetime64("2020-01-01T00") + np.arange(41) * np.timedelta64(6, "h")
    u = bump(points(32) - 0.1 * torch.arange(41.0).double()[:, None])
    sr.fit(sr.Snapshots(u, dates, TAU)).save(tmp_path / "m")
    model = sr.load_model(tmp_path / "m")
    for t in (dates[8::4], np.arange(9) * np.timedelta64(1, "D")):
        close(model.predict(u[8], t).u[0], u[8::4], 1e-5)
    array = model.predict(u[0], dates).to_xarray()
    assert array.dims == ("trajectory", "t", "x") and (array.t.values == dates).all()
    assert float(array.shift_x[0, -1]) == pytest.approx(4, rel=1e-5)
    with pytest.raises(sr.InputError, match="no dates"):
        sr.fit(sr.Snapshots(u, np.arange(41), TAU)).predict(u[0], dates)
    with pytest.raises(sr.InputError, match="counts days and the model hours"):
        sr.refine(model, sr.Snapshots(u, np.arange(41) / 4, TAU, clock="days"))
