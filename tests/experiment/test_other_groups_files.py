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


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("kdv_many_speeds.mat", {"usol_xxx": -0.0025, "usol usol_x": -2.5}),
        ("nls_standing.mat", {"usol_xx": 0.5j, "|usol|^2 usol": 1j}),
    ],
)
def test_waves_without_one_frame_get_their_equation(run_train, shared_data, name, terms):
    folder, metrics = run_train(shared_data / name, "--holdout", 0.3, "--rank", 4, "--teach", "false")
    assert metrics["best"] == "equation" and metrics["models"]["equation"]["splits"]["holdout"]["mean"] <= 5e-4
    assert sr.load_model(folder / "equation.safetensors").terms == pytest.approx(terms, rel=1e-4)


def test_flattened_derivatives_give_kdv_from_ten_snapshots_a_run(shared_data, quietly):
    equation = sr.identify(sr.load_snapshots(shared_data / "kdv_workshop.mat", quiet=True))
    assert equation.report["trusted"] and set(equation.terms) == {"u_xxx", "u u_x"}


@pytest.mark.parametrize(("name", "cause"), [("lorenz96.nc", "no_small_model"), ("chi200.nc", "unknown")])
def test_data_without_a_small_model_gets_one_honest_verdict(run_train, shared_data, name, cause, capsys):
    _, metrics = run_train(shared_data / name, "--holdout", 0.3)
    (verdict,) = metrics["warnings"]
    assert "do not trust" in verdict and metrics["models"]["sr_opinf"]["cause_code"] == cause
    assert "do not trust" in capsys.readouterr().out and "equation" not in metrics["models"]
