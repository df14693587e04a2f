import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
import toys
from hypothesis import given
from hypothesis import strategies as st

import sropinf_torch as sr

VERSION_1 = Path(__file__).parent / "version_1.safetensors"


def test_a_version_1_file_still_opens_and_forecasts():
    # Written by release 0.1.0, and never to be written again: advection-diffusion with nu = 0.1 and v as parameter.
    model = sr.load_model(VERSION_1)
    x, t = toys.points(16), toys.times(2, 5)[:, None]
    forecast = model.predict(x.cos() + 0.5 * (2 * x).cos(), t[:, 0], parameters=[1.25])
    exact = torch.exp(-0.1 * t) * (x - 1.25 * t).cos() + 0.5 * torch.exp(-0.4 * t) * (2 * (x - 1.25 * t)).cos()
    toys.close(forecast.u[0], exact, 1e-6)
    assert (model.rank, model.parameter_names, model.report["template"]) == (2, ("v",), 1)


def test_a_new_process_predicts_identically(single, tmp_path):
    model = sr.fit(single, 5, (1.56e-1, 6.90e-6))
    model.save(tmp_path / "m.safetensors")
    np.save(tmp_path / "u0.npy", single.u[0, 0])
    code = "import numpy as np, sropinf_torch as sr; m = sr.load_model('m.safetensors'); "
    code += "np.save('u.npy', m.predict(np.load('u0.npy'), [0, 1, 2]).u)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert np.array_equal(np.load(tmp_path / "u.npy"), model.predict(single.u[0, 0], [0, 1, 2]).u)


@pytest.mark.filterwarnings("ignore::sropinf_torch.ReliabilityWarning")
@given(st.integers(0, 999), st.integers(1, 3), st.booleans(), st.integers(1, 3), st.text(min_size=1))
def test_any_model_comes_back_whole(tmp_path_factory, seed, fields, is_complex, degree, name):
    rng = np.random.default_rng(seed)
    shape = (2, 5, fields, int(rng.integers(6, 12)))
    u = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)
    data = sr.Snapshots(u, np.arange(5), rng.uniform(1, 9), u, [1, 2], spline=seed % 2, parameter_names=[name])
    model, path = sr.fit(data, 3, 1.0, degree=degree), tmp_path_factory.mktemp("model") / "m.safetensors"
    model.save(path)
    loaded, y = sr.load_model(path), model.encode(u[:, 0])
    assert torch.equal(loaded.encode(u[:, 0]), y) and torch.equal(loaded.decode(y), model.decode(y))
    assert torch.equal(loaded(0, y, [1.5]), model(0, y, [1.5])) and loaded.parameter_names == (name,)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda raw: raw[: len(raw) // 2], "truncated"),
        (lambda raw: raw[:-3], "truncated"),
        (lambda raw: b"", "truncated"),
        (lambda raw: b"\x80\x04K\x01.", "not a safetensors file"),
        (lambda raw: raw[:-9] + bytes([raw[-9] ^ 1]) + raw[-8:], "damaged"),
        (lambda raw: raw.replace(b'"version":"1"', b'"version":"9"'), "version 9, newer than 3; upgrade"),
        (lambda raw: safetensors.torch.save({"weights": torch.ones(2)}), "not a sropinf_torch model"),
    ],
)
def test_a_bad_file_gets_a_clear_error(tmp_path, spoil, words):
    (tmp_path / "bad").write_bytes(spoil(VERSION_1.read_bytes()))
    with pytest.raises(sr.InputError, match=words):
        sr.load_model(tmp_path / "bad")


def test_an_interrupted_save_keeps_the_earlier_file_and_leaves_nothing_else(tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    (tmp_path / "m").write_text("earlier")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sr.load_model(VERSION_1).save(tmp_path / "m")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
