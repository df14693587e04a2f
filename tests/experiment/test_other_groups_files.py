"""The train command with --holdout 0.3 and nothing else, on files that other groups made."""

import pytest

import sropinf_torch as sr


@pytest.mark.parametrize(("name", "most"), [("ks_beating", 2e-4), ("burgers", 5e-3), ("kdv_soliton", 1e-3)])
def test_a_travelling_wave_is_forecast_accurately(run_train, shared_data, name, most):
    _, metrics = run_train(shared_data / f"{name}.mat", "--holdout", 0.3)
    model = metrics["models"]["sr_opinf"]
    assert model["splits"]["holdout"]["errors"][0] <= most and model["travelling"]
    if name == "kdv_soliton":
        assert model["speed"] == pytest.approx([9.0], abs=0.01)
    assert ["all zeros" in message for message in metrics["warnings"]] == [True] * (name == "kdv_soliton")


@pytest.mark.parametrize("name", ["kdv_many_speeds.mat", "lorenz96.nc"])
def test_data_without_a_small_model_gets_an_honest_verdict(run_train, shared_data, name, capsys):
    _, metrics = run_train(shared_data / name, "--holdout", 0.3)
    assert any("validation" in message and "do not trust" in message for message in metrics["warnings"])
    assert "do not trust" in capsys.readouterr().out


def test_a_standing_complex_wave_is_cubic_and_does_not_travel(run_train, shared_data):
    folder, metrics = run_train(shared_data / "nls_standing.mat", "--holdout", 0.3)
    model = metrics["models"]["sr_opinf"]
    assert (model["degree"], model["travelling"], model["shifts"]) == (3, False, 0)
    assert sr.load_model(folder / "sr_opinf.safetensors").modes.is_complex()
