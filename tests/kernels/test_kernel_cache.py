"""Whatever the state of Numba and of its cache, results come, and are right."""

import errno
import sys

import numba
import numpy as np
import pytest
import toys
from numba.core.caching import IndexDataCacheFile, _CacheLocator

import sropinf_torch as sr
from sropinf_torch.kernels import numba_works
from sropinf_torch.kernels.launch import Launcher


@pytest.fixture
def launch(tmp_path, monkeypatch, capsys):
    """Runs a small kernel as a new process would, and gives what was printed."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        def squares(first, stop, out):
            for i in range(first, stop):
                out[i] = i * i

        out = np.zeros(3)
        Launcher(squares, "kernel", __file__)(3, lambda: (out,))
        assert out.tolist() == [0, 1, 4]
        return capsys.readouterr().err

    return run


def failing(code):
    def fail(*_):
        raise OSError(code, "no room")

    return fail


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi", "*.sha256"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:40] + bytes(len(data) - 40)])
def test_a_damaged_cache_is_made_again(launch, tmp_path, pattern, damage):
    launch()
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert "Compiling" in launch()
    assert launch() == ""


def test_a_full_cache_costs_one_compilation(launch, monkeypatch):
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", failing(errno.ENOSPC))
    printed = launch()
    assert printed.count("Compiling") == 1 and "no room" in printed and "NUMBA_CACHE_DIR" in printed


def test_kernels_run_where_no_folder_is_writable(launch, monkeypatch):
    monkeypatch.setattr(_CacheLocator, "ensure_cache_path", failing(errno.EROFS))
    assert "no folder is writable" in launch()


@pytest.mark.parametrize("cause", ["NUMBA_DISABLE_JIT", "cannot be imported"])
def test_without_numba_pytorch_takes_over(cause, monkeypatch, capsys, request, quietly):
    pde, (_, data) = sr.KuramotoSivashinsky(points=16), toys.burgers(count=21)
    model = sr.fit(data, 2, 1e-6)

    def results():
        return pde.simulate(pde.x.cos(), [0, 0.01]).u, model.predict(data.u[:, 0], data.t[:3], rtol=1e-8).u

    expected = results()
    request.addfinalizer(numba_works.cache_clear)
    numba_works.cache_clear()
    monkeypatch.delattr(Launcher, "__call__")
    if cause == "NUMBA_DISABLE_JIT":
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    else:
        monkeypatch.setitem(sys.modules, "numba", None)
    for found, wanted in zip(results(), expected, strict=True):
        toys.close(found, wanted, 1e-7)
    assert capsys.readouterr().err.count(cause) == 1
    with pytest.raises(sr.InputError, match="use the backend auto"):
        model.predict(data.u[:, 0], data.t, backend="numba")
