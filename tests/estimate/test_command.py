"""The command assimilate, and the files that it reads."""

import json

import numpy as np
import pytest
import toys
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sropinf_torch as sr
from sropinf_torch.__main__ import main
from sropinf_torch.estimate.sensors import Sensors
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.readings import read_readings
from sropinf_torch.space.layout import Layout

X, T = toys.points(16).numpy(), np.arange(6.0)
U = np.stack([np.cos(X - T[:, None]), 3 + np.sin(X + T[:, None])], 1)
ONE = Layout.of(sr.Snapshots(U[:, 0], T, toys.TAU, clock="hours since 2020-01-01"))
TWO = Layout.of(sr.Snapshots(U[None], T, toys.TAU, field_names=["h", "v"]), [1, 1])


def rows_of(path, layout):
    """(time, position, field, value, noise) of each reading, as the filter gets them."""
    found = read_readings(str(path), layout, ReadOptions())
    sensors = Sensors(layout, sr.Observations(found.values, found.t, found.at, found.noise, field=found.field))
    rows = []
    for cycle in np.flatnonzero(sensors.has_readings):
        r = sensors[cycle]
        columns = r.stencil.positions[:, 0], r.channel, r.values, r.variance.sqrt().nan_to_num(-1)
        rows += [(sensors.t[cycle], *row) for row in zip(*(column.tolist() for column in columns), strict=True)]
    return np.array(sorted(rows))


PLAIN = [(0, 0.5, 0, 1.5, -1), (0, 2, 0, -1, -1), (1, 0.5, 0, 2.5, -1)]
MIXED = [(0, 0.5, 0, 1.5, 0.1), (0, 2, 1, -1, 0.2), (1, 0.7, 0, 2.5, 0.1)]


@pytest.mark.parametrize(
    ("text", "layout", "expected"),
    [
        ("t,x,value\n1,0.5,2.5\n0,0.5,1.5\n0,2,-1\n1,2,\n", ONE, PLAIN),
        ("0 0.5 1.5\n0 2 -1\n1 0.5 2.5\n", ONE, PLAIN),
        ("position;time (min);speed\n0,5;0;1,5\n2;0;-1\n0,5;60;2,5\n", ONE, PLAIN),
        ("date,x,u\n2020-01-01 00:00,0.5,1.5\n2020-01-01 00:00,2,-1\n2020-01-01 01:00,0.5,2.5\n", ONE, PLAIN),
        ("t,x,u\n0,0.5,1.5\n0,0.5,1.7\n", ONE, [(0, 0.5, 0, 1.5, -1), (0, 0.5, 0, 1.7, -1)]),
        ("t,x,field,value,noise\n0,0.5,h,1.5,0.1\n0,2,v,-1,0.2\n1,0.7,h,2.5,0.1\n", TWO, MIXED),
        ("sensor,t,x,v,h,sigma\na,0,0.5,,1.5,0.1\nb,0,2,-1,,0.2\na,1,0.7,,2.5,0.1\n", TWO, MIXED),
    ],
)
def test_tables_of_readings(text, layout, expected, tmp_path):
    (tmp_path / "r.csv").write_text(text)
    np.testing.assert_allclose(rows_of(tmp_path / "r.csv", layout), expected, atol=1e-9)


def test_arrays_of_readings_and_snapshots_with_gaps_on_any_grid(tmp_path):
    np.savez(tmp_path / "list.npz", t=[0, 0, 1], x=[0.5, 2, 0.5], value=[1.5, -1, 2.5])
    np.testing.assert_allclose(rows_of(tmp_path / "list.npz", ONE), PLAIN)
    u = np.where(np.random.default_rng(0).random(U.shape) < 0.3, np.nan, U)
    for points in (np.arange(16), np.array([1, 4, 5, 11])):
        for fields in ([1, 0], [1]):
            np.savez(tmp_path / "r.npz", t=T, x=X[points], **{"hv"[i]: u[:, i, points] for i in fields})
            expected = [(t, X[j], i, u[int(t), i, j], -1) for t in T for j in points for i in sorted(fields)]
            np.testing.assert_allclose(rows_of(tmp_path / "r.npz", TWO), [r for r in expected if r[3] == r[3]])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, (pde, data) = tmp_path_factory.mktemp("sensors"), toys.burgers({"nu": toys.tensor([0.13])})
    toys.kinds()["affine"]()[1].save(folder / "model.safetensors")
    truth, noise = data.u[0].numpy(), 0.01 * np.random.default_rng(0).normal(size=(41, 32))
    rows = [(data.t[i], pde.x[j], truth[i, j] + noise[i, j]) for i in range(31) for j in range(0, 32, 4)]
    np.savetxt(folder / "readings.csv", rows, delimiter=",", header="t,x,value", comments="")
    return folder / "model.safetensors", folder / "readings.csv", truth


def test_it_writes_the_estimate_a_forecast_figures_and_curves(files, tmp_path, capsys):
    model, readings, truth = files
    arguments = [str(model), str(readings), "--out", str(tmp_path), "--until", "2", "--spacing", "0.05", "--smooth"]
    assert main(["assimilate", *arguments, "--members", "24", "--vary", "nu=0.1,0.18"]) == 0
    folder = tmp_path / "assimilate" / "version_0"
    assert "nu = 0.1" in capsys.readouterr().out
    error = np.std(sr.load_snapshots(folder / "estimate.npz", field="u").u[0].numpy() - truth[:31])
    assert error < 2 * np.load(folder / "estimate.npz")["spread"].mean() < 0.02
    forecast = np.load(folder / "forecast.npz")
    assert 0 < np.abs(forecast["u"] - truth[30:]).max() < 5 * forecast["spread"].max() < 0.05
    summary = json.loads((folder / "metrics.json").read_text())["estimate"]
    assert summary["lost_from"] is None and summary["noise"] == pytest.approx(0.01, rel=0.2)
    events = EventAccumulator(str(folder)).Reload()
    assert events.Scalars("estimate/parameter/nu")[-1].value == pytest.approx(summary["parameters"]["nu"]["mean"])
    assert len(events.Tags()["images"]) == len(list((folder / "figures").iterdir())) == 6


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("t,x,value\n0,90,1\n1,90,1\n", [], "x = 90 lies outside"),
        ("t,x,field,value\n0,1,p,1\n1,1,p,1\n", [], "no field 'p'"),
        ("t,x,value\n0,1,1300\n1,1,1200\n", [], "convert them to the unit"),
        ("t,x,value\n0,1,1\n1,1,broken\n2,1,1\n", [], "line 3, cell 3 is 'broken'"),
        ("t,x,value\n0,1,1\n1,,1\n2,1,1\n", [], "line 3, cell 2 is empty"),
        ("t,x,y,value\n0,1,1,1\n1,1,2,1\n", [], "has no axis y"),
        ("t,x,value\n0,1,1\n1,1,1\n", ["--until", "1"], "not after the last reading"),
        ("t,x,value\n0,1,1\n1,1,1\n", ["--noise", "1,2"], "--noise has 2 values"),
    ],
)
def test_bad_readings_get_one_line_and_leave_no_run(files, text, flags, words, tmp_path, capsys):
    (tmp_path / "r.csv").write_text(text)
    assert main(["assimilate", str(files[0]), str(tmp_path / "r.csv"), "--out", str(tmp_path), *flags]) == 2
    assert words in capsys.readouterr().err and not list(tmp_path.glob("*/version_*"))
