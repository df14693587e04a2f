"""Host and CUDA tensors never meet, as far as a mock device can tell."""

import numpy as np
import pytest
import torch
import toys
from mock_cuda import DeviceError, mock_cuda

import sropinf_torch as sr
from sropinf_torch import evaluate, predict, train
from sropinf_torch.experiment.run.team import processes

KINDS = toys.kinds()
pytestmark = pytest.mark.usefixtures("quietly")


@pytest.mark.parametrize(
    "mistake",
    [
        lambda host, gpu: host + gpu,
        lambda host, gpu: gpu.to("cuda:1") * gpu,
        lambda host, gpu: host[gpu > 0],
        lambda host, gpu: torch.stack([host[0], gpu[0]]),
        lambda host, gpu: np.asarray(gpu.exp().real),
    ],
)
def test_the_mock_refuses_what_cuda_would(mistake):
    with mock_cuda():
        host, gpu = torch.ones(2), torch.ones(2, device="cuda")
        assert (gpu[host > 0] * host[0]).is_cuda and (gpu.cpu() + host).tolist() == [2, 2]
        with pytest.raises(DeviceError):
            mistake(host, gpu)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_moves_and_forecasts_with_gradients(kind, tmp_path):
    data, model = KINDS[kind]()
    signal = data.parameters is not None and data.parameters.ndim == 3
    problem = (
        data.u[:1, 0],
        data.t[:2],
        None if data.parameters is None else data.parameters[:1, : 2 if signal else None],
    )
    expected = model.predict(*problem).u
    with mock_cuda() as gpus:
        model.to("cuda:1").save(tmp_path / "m")
        model = sr.load_model(tmp_path / "m", "cuda:1").requires_grad_()
        forecast = model.predict(*problem).u
        forecast.abs().sum().backward()
        assert forecast.is_cuda and model.weights.grad.any() and gpus.touched == {1}
    toys.close(forecast, expected, 1e-4)


@pytest.mark.parametrize("method", ["radau", "tsit5", "auto", "dopri5", "rk4"])
def test_solve_stays_on_the_device_of_its_start(method):
    with mock_cuda():
        y = sr.solve(lambda t, y: -t * y, torch.ones(1, device="cuda"), [0, 1], method=method, max_step=0.25).y
        assert y.is_cuda and float(y[0, 1]) == pytest.approx(np.exp(-0.5), rel=1e-4)


@pytest.mark.parametrize(
    ("of_pde", "of_data"), [("cuda", "cuda"), ("cuda", "cpu"), ("cpu", "cuda"), ("cuda", "cuda:1")]
)
def test_models_are_made_on_the_device_of_the_data_wherever_the_pde_is(of_pde, of_data):
    with mock_cuda():
        pde = sr.AdvectionDiffusion(2.0, 0.1, 16, device=of_pde)
        starts = sr.perturb(toys.bump(toys.points(16), 0.5), pde.grid, 3, 0.1).cpu()
        data = pde.simulate(starts, toys.times(0.2, 11), 0.02, {"v": [1, 2, 3]}).to(of_data)
        exact = sr.galerkin(pde, data, 2)
        models = [exact, sr.fit(data, 2, 1e-9, degree=1), sr.reproject(pde, data, 2, states="synthetic", dt=1e-4)]
        models.append(sr.reproject(pde, data, 2))
        assert {model.weights.device for model in models} == {data.u.device}
        toys.close(models[-1].weights, exact.weights, 1e-6)


@pytest.mark.parametrize(
    "make", [toys.complex_wave, toys.channel, lambda: toys.drifts(0, 2, 21), lambda: toys.drift_2d()[1]]
)
def test_a_fit_on_the_device_matches_the_hosts(make):
    data = make()
    with mock_cuda():
        model = sr.fit(data.to("cuda"), 2, 1e-6, degree=1)
        assert model.weights.is_cuda
    toys.close(model.weights, sr.fit(data, 2, 1e-6, degree=1).weights, 1e-6)


def test_the_commands_run_on_the_device_and_touch_no_other(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, t = toys.points(16), toys.times(1, 21)
    np.savez("wave.npz", u=toys.bump(x - t[:, None], 0.5) * (-t[:, None]).exp(), x=x, t=t)
    files, device = ["logs/wave/version_0/sr_opinf.safetensors", "wave.npz"], ["--device", "cuda:1"]
    with mock_cuda() as gpus:
        refining = ["--set", "refine={windows: [1], epochs: 1}"]
        assert train.main(["wave.npz", "--degree", "1", "--rank", "1", *refining, *device]) == 0
        assert predict.main([*files, "--out", "forecast.npz", "--picture", "forecast.png", *device]) == 0
        assert evaluate.main([*files, *device]) == 0
        assert evaluate.main([*files, "--members", "3", "--intensity", "1%", *device]) == 0
    assert gpus.touched == {1}
    toys.close(toys.tensor(np.load("forecast.npz")["u"]), np.load("wave.npz")["u"], 0.01)


@pytest.mark.parametrize("variable", ["LOCAL_RANK", "SLURM_LOCALID"])
def test_a_task_touches_its_own_gpu_alone(variable, monkeypatch):
    monkeypatch.setenv(variable, "3")
    with mock_cuda(2) as gpus, processes("auto") as team:
        assert team.device == torch.device("cuda:1") and gpus.touched == {1}


def test_a_process_under_torchrun_touches_its_own_gpu_alone_before_it_joins(monkeypatch):
    class Joining(Exception):
        def __init__(self, **options):
            raise self

    launch = {"RANK": 1, "LOCAL_RANK": 1, "WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 1}
    for name, value in launch.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr("lightning.fabric.Fabric", Joining)
    with mock_cuda(2) as gpus, pytest.raises(Joining), processes("auto"):
        pass
    assert gpus.touched == {1}
    with mock_cuda(1), pytest.raises(sr.InputError, match="need a GPU each"), processes("auto"):
        pass
