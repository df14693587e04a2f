"""The regression's features for some data, and its parameters' terms."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...errors import InputError, warn
from ...integrate.signal import Signal, select_members
from ...model.parameters import parameter_rows, spans
from ...rom.features import Features
from ...space.snapshots import Snapshots
from ...tensors import whole


def trajectory_terms(data: Snapshots, features: Features, members: Tensor) -> Tensor | Signal:
    """theta along the given trajectories, as the solvers take it."""
    theta = features.theta(parameter_rows(data)).split(data.counts)
    padded = pad_sequence(list(theta), batch_first=True)
    if data.parameters is None or data.parameters.ndim == 2:
        return padded[members, 0]
    return select_members(Signal(data.timetable.times, padded), members)


def make_features(data: Snapshots, degree: int, constant: bool, dependence: str) -> Features:
    if whole(degree, "degree") > 3:
        raise InputError(f"degree must be 1, 2 or 3, got {degree}")
    if dependence not in ("affine", "interpolate"):
        raise InputError(f"dependence must be affine or interpolate, got {dependence!r}")
    values, nodes = parameter_rows(data), None
    if dependence == "interpolate":
        if data.parameters is None or data.parameters.ndim == 3:
            raise InputError("interpolation needs constant parameters for each trajectory; set dependence to affine")
        nodes = torch.unique(data.parameters, dim=0)
    features = Features(
        data.parameter_names, values.amin(0), values.amax(0), nodes, degree=int(degree), constant=constant
    )
    if not spans(features.affine(values)):
        warn(
            "unidentifiable",
            f"The training values of {', '.join(data.parameter_names)} cannot identify how the model depends on "
            "them: one never changes, or they change together. Add trajectories that vary each on its own.",
        )
    return features
