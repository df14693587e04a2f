import json
import os
import warnings
from pathlib import Path

import pytest

# Parallel workers that each spin up every core slow one another down.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"

import hypothesis
import torch

import sropinf_torch as sr
from sropinf_torch import train

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _simulation_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SROPINF_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared_data():
    folder = os.environ.get("SROPINF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SROPINF_TEST_DATA does not name the folder of other groups' snapshot files")
    return Path(folder)


@pytest.fixture(scope="session")
def burn_in():
    """Equation 35 at t = 0, 1 and 120."""
    pde = sr.KuramotoSivashinsky()
    x = pde.x
    return pde.simulate(-x.sin() + 2 * (2 * x).cos() + 3 * (3 * x).cos() - 4 * (4 * x).sin(), [0, 1, 120])


@pytest.fixture(scope="session")
def single(burn_in):
    """The paper's single trajectory."""
    return sr.KuramotoSivashinsky().simulate(burn_in.u[0, -1], torch.linspace(0, 10, 101, dtype=torch.float64))


@pytest.fixture(scope="session")
def beating(burn_in):
    """Two beats of the same wave, finely sampled on a coarse grid, without derivatives."""
    pde = sr.KuramotoSivashinsky(points=64)
    data = pde.simulate(burn_in.u[0, -1, ::4], torch.linspace(0, 1, 101, dtype=torch.float64))
    return sr.Snapshots(data.u, data.t, grid=pde.grid)


@pytest.fixture(scope="session")
def run_train(tmp_path_factory):
    """Runs the train command, and gives its folder and its metrics."""

    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    def run(*arguments):
        out = tmp_path_factory.mktemp("runs")
        assert train.main([*map(str, arguments), "--out", str(out)]) == 0
        (path,) = out.rglob("metrics.json")
        return path.parent, json.loads(path.read_text(), parse_constant=refuse)

    return run


@pytest.fixture(scope="session")
def kolmogorov_run(run_train):
    return run_train("kolmogorov")


@pytest.fixture
def no_figures(monkeypatch):
    for name in ("_figures", "_charts"):
        monkeypatch.setattr(f"sropinf_torch.experiment.show.results.Results.{name}", lambda _: ())


@pytest.fixture
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.ReliabilityWarning)
        yield
