"""Checks on what `find_orbits` and `lyapunov` are given."""

from torch import Tensor

from ..errors import InputError, warn
from ..model.base import Model
from ..model.inputs import checked_record
from ..space.snapshots import Snapshots


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; get a model from fit, identify or load_model")
    return model


def checked_data(model: Model, data: object) -> Snapshots:
    if not isinstance(data, Snapshots):
        raise InputError(f"data is a {type(data).__name__}; pass Snapshots, or give single fields as guesses")
    names = model.parameter_names if model.parameter_names and data.parameter_names else data.parameter_names
    return checked_record(model.layout, names, data, "the data")


def shared_parameters(model: Model, values: Tensor) -> Tensor:
    """Return the one set (1, p) of the data's parameters (..., p), in which NaN is padding."""
    rows = values.flatten(0, -2)
    if not bool(((rows == rows[0]) | rows.isnan()).all()):
        raise InputError(
            f"an orbit belongs to one value of {', '.join(model.parameter_names)}, but the data has several; give "
            "the value as parameters, or take runs that share it"
        )
    return rows[:1]


def warn_if_untrusted(model: Model) -> None:
    """Warn if the model's own training casts doubt on its dynamics away from the data."""
    report = model.report
    if report.get("trusted") is False:
        warn("verdict", f"The model is not trusted, so its dynamics may not be the flow's. {report.get('verdict')}")
    elif report.get("rival"):
        warn(
            "rival",
            f"Another model explains the training data as well ({report['rival']}), so exponents and solutions away "
            "from that data may not be the flow's. Train on more varied runs.",
        )
