"""The command orbits, from files to a run folder."""

import json

import exact
import numpy as np
import pytest
import toys

import sropinf_torch as sr
from sropinf_torch.__main__ import main


def run(tmp_path, model, *flags, **arrays):
    model.save(tmp_path / "model.safetensors")
    np.savez(tmp_path / "run.npz", **arrays)
    files = [str(tmp_path / name) for name in ("model.safetensors", "run.npz")]
    assert main(["orbits", *files, "--out", str(tmp_path), *flags]) == 0
    folder = tmp_path / "orbits" / "version_0"
    return folder, json.loads((folder / "metrics.json").read_text())


def test_it_prints_saves_and_draws_each_solution(beating, tmp_path, capsys):
    arrays = {"u": beating.u[0], "t": beating.t, "x": beating.grid.x[0]}
    folder, metrics = run(tmp_path, sr.fit(beating, 8, 1e-9), "--max-guesses", "2", **arrays)
    entry, count = metrics["orbits"][0], len(metrics["orbits"])
    assert f"{entry['period']:.5g}" in capsys.readouterr().out and entry["period"] == pytest.approx(0.4555, abs=2e-4)
    saved = sr.load_snapshots(folder / entry["file"])
    assert float(saved.t[-1]) == pytest.approx(entry["period"])
    toys.close(saved.grid.shift(saved.u[0, 0], entry["shift"][0]), saved.u[0, -1], 1e-6)
    assert {path.stem for path in (folder / "figures").iterdir()} == {"portrait", *(f"orbit_{i}" for i in range(count))}


def test_a_file_of_states_holds_guesses(tmp_path):
    model, x = exact.equation({"nu u": 1, "u_xx": 1, "u^3": -1}, 16, parameter=(0.2, 0.8)), toys.points(16)
    folder, metrics = run(tmp_path, model, "--parameters", "0.36", u=0.5 + 0.1 * x.cos(), x=x)
    assert [(entry["kind"], entry["distance"]) for entry in metrics["orbits"]] == [("equilibrium", None)]
    toys.close(toys.tensor(np.load(folder / "orbit_0.npz")["u"]), 0.6, 1e-8)


def test_finding_none_is_no_error(tmp_path, capsys):
    model, x, t = exact.equation({"1": 1, "u_xx": 1}, 16), toys.points(16), toys.times(2, 21)
    _, metrics = run(tmp_path, model, u=exact.run(model, x.cos(), t).u[0], t=t, x=x)
    assert metrics["orbits"] == [] and "Found 0 solution(s)" in capsys.readouterr().out


def test_a_bad_flag_is_refused_before_anything_is_written(tmp_path, capsys):
    assert main(["orbits", __file__, __file__, "--max-guesses", "0", "--out", str(tmp_path)]) == 2
    assert "max_guesses" in capsys.readouterr().err and not list(tmp_path.iterdir())
