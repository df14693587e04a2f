import subprocess
import sys

import pytest
import torch
import toys

import sropinf_torch as sr
from sropinf_torch.tensors import resolve_device

KINDS = toys.kinds()
pytestmark = pytest.mark.usefixtures("quietly")


@pytest.mark.parametrize("kind", KINDS)
def test_no_tensor_strays_to_the_default_device(kind, tmp_path):
    # The data is on the CPU, so a tensor made without a device would be a meta one, and fail.
    with torch.device("meta"):
        data, model = KINDS[kind]()
        model.save(tmp_path / "m")
        model = sr.load_model(tmp_path / "m").requires_grad_()
        signal = data.parameters is not None and data.parameters.ndim == 3
        parameters = data.parameters[:, :3] if signal else data.parameters
        for options in [{"backend": "torch"}, *[{"method": "dopri5"}] * (model.time_step is None)]:
            model.predict(data.u[:, 0], data.t[:3], parameters, **options).u.abs().sum().backward()
    assert model.weights.grad.device.type == "cpu" and model.weights.grad.isfinite().all()


def test_no_tensor_strays_in_the_search_in_galerkin_or_in_solve(beating):
    with torch.device("meta"):
        pde, data = toys.cubic()
        models = [sr.fit(beating, 4), sr.galerkin(pde, data, 3), sr.reproject(pde, data, 3, states="synthetic")]
        y = sr.solve(lambda t, y: -y, [1.0], [0, 1]).y
    assert {x.device.type for x in (y, *(model.weights for model in models))} == {"cpu"}


def test_moving_a_model_moves_all_of_it():
    _, model = KINDS["affine"]()
    model.to("meta")
    basis = model.basis
    parts = (model.weights, basis.modes, basis.landmarks, basis.template.waves, model.grid.weights, model.features.low)
    assert {part.device.type for part in parts} == {"meta"}


@pytest.mark.parametrize(
    ("name", "words"), [("cuda:99", "is absent"), ("mps", "no float64"), ("gpu", "unknown device")]
)
def test_an_unusable_device_gets_a_clear_error(name, words):
    with pytest.raises(sr.InputError, match=words):
        resolve_device(name)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("kind", KINDS)
def test_cuda_forecasts_match_the_cpu(kind):
    data, model = KINDS[kind]()
    expected = model.predict(data.u[:, 0], data.t, data.parameters).u
    forecast = model.to("cuda").predict(data.u[:, 0], data.t, data.parameters).u
    assert forecast.is_cuda
    toys.close(forecast.cpu(), expected, 1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_simulates_and_fits_on_the_device(single):
    data = sr.KuramotoSivashinsky(device="cuda").simulate(single.u[0, 0], single.t)
    model = sr.fit(data, 5, (1.56e-1, 6.90e-6))
    assert data.u.is_cuda and model.weights.is_cuda
    assert float(sr.relative_error(model.predict(data.u[:, 0], data.t).u, data.u)) == pytest.approx(0.0223, abs=5e-4)


def test_importing_and_fitting_load_neither_lightning_nor_matplotlib_and_change_no_defaults():
    code = """
import sys, torch, sropinf_torch as sr
state, threads = torch.random.get_rng_state(), torch.get_num_threads()
names = [getattr(sr, name) for name in sr.__all__ if name != "refine"]
pde = sr.AdvectionDiffusion(points=16)
sr.fit(pde.simulate(pde.x.sin(), [0, 0.1, 0.2]), 1, 1e-9)
assert not {"lightning", "matplotlib"} & set(sys.modules)
assert torch.get_default_dtype() == torch.float32 and torch.get_num_threads() == threads
assert torch.equal(state, torch.random.get_rng_state())
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
