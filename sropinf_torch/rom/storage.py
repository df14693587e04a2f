"""The model file: safetensors, with one JSON header entry. docs/formats.md describes it."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..atomic import atomic_path
from ..errors import InputError
from ..space.grid import Grid
from ..space.layout import Layout
from ..tensors import Device, resolve_device
from .basis import Basis
from .features import Features, Penalty
from .model import ReducedModel
from .template import HarmonicTemplate, ProfileTemplate, Template

FORMAT = "sropinf_torch.model"
VERSION = 1


def save_model(model: ReducedModel, path: str | os.PathLike[str]) -> None:
    basis, features = model._basis, model._features
    layout, template, grid = basis.layout, basis.template, basis.layout.grid._arguments()
    tensors = {
        "weights": model.weights,
        "modes": basis.modes,
        "landmarks": basis.landmarks,
        "parameter_low": features.low,
        "parameter_high": features.high,
        "parameter_nodes": features.nodes,
        "template_waves": getattr(template, "waves", None),
        "template_profile": getattr(template, "profile", None),
        **{f"x{axis}": x for axis, x in enumerate(grid["x"])},
        **{f"quadrature{axis}": weights for axis, weights in enumerate(grid["weights"])},
    }
    stored = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items() if value is not None}
    header = {
        "length": grid["length"],
        "spline": grid["spline"],
        "field_names": layout.names,
        "field_scales": layout.scales,
        "has_field_axis": layout.has_field_axis,
        "is_complex": layout.is_complex,
        "harmonics": getattr(template, "harmonics", None),
        "residual": basis.residual,
        "degree": features.degree,
        "constant": features.constant,
        "parameter_names": features.names,
        **{name: getattr(model, name) for name in ("delta", "rtol", "penalty", "time_step", "report")},
    }
    try:
        text = json.dumps(header, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot save the model: its report must hold plain, finite JSON values ({error})") from error
    metadata = {"format": FORMAT, "version": str(VERSION), "model": text, "sha256": _digest(text, stored)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(stored, metadata))


def load_model(path: str | os.PathLike[str], device: Device = "cpu") -> ReducedModel:
    """Read a model that `ReducedModel.save` wrote. Nothing in the file is run."""
    device = resolve_device(device)
    if not Path(path).is_file():
        problem = "is a folder" if Path(path).is_dir() else "does not exist"
        raise InputError(f"the model file {path} {problem}; name a .safetensors file, such as a run's sr_opinf one")
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path} is truncated, or is not a safetensors file ({error}); copy or save it again"
        ) from error
    try:
        if _digest(metadata["model"], tensors) != metadata["sha256"]:
            raise ValueError("its checksum does not match")
        return _build(json.loads(metadata["model"]), tensors).to(device)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}); copy or save it again") from error


def _check_format(path: str | os.PathLike[str], metadata: dict[str, str]) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise InputError(f"{path} is not a sropinf_torch model; name a file that train or save wrote")
    if int(version) > VERSION:
        raise InputError(f"{path} has format version {version}, newer than {VERSION}; upgrade sropinf-torch to read it")


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().astype("<f8").tobytes())
    return digest.hexdigest()


def _build(header: dict[str, Any], tensors: dict[str, Tensor]) -> ReducedModel:
    axes = range(len(header["length"]))
    x, quadrature = [tensors[f"x{i}"] for i in axes], [tensors.get(f"quadrature{i}") for i in axes]
    grid = Grid([len(points) for points in x], header["length"], x=x, weights=quadrature, spline=header["spline"])
    names, scales = tuple(header["field_names"]), tuple(header["field_scales"])
    layout = Layout(grid, names, scales, header["has_field_axis"], header["is_complex"])
    template = Template(layout)
    if "template_waves" in tensors:
        template = HarmonicTemplate(layout, tuple(map(tuple, header["harmonics"])), tensors["template_waves"])
    elif "template_profile" in tensors:
        template = ProfileTemplate(layout, tensors["template_profile"])
    basis = Basis(template, tensors["modes"], tensors["landmarks"], header["residual"])
    features = Features(
        header["degree"],
        header["constant"],
        tuple(header["parameter_names"]),
        tensors["parameter_low"],
        tensors["parameter_high"],
        tensors.get("parameter_nodes"),
    )
    if basis.modes.shape[1:] != layout.channel_shape:
        raise ValueError("its arrays do not fit together")
    if features.degree not in (1, 2, 3) or any(value.dtype != torch.float64 for value in tensors.values()):
        raise ValueError("its degree or number type is not supported")
    model = ReducedModel(basis, features, tensors["weights"], header["delta"])
    model._check_weights()
    model.rtol, model.time_step, model.report = header["rtol"], header["time_step"], header["report"]
    model.penalty = None if header["penalty"] is None else Penalty(*header["penalty"])
    return model
