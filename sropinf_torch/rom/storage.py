"""A reduced model's basis and features, to and from a record."""

from ..modelfile import Record, present
from ..space.layout import Layout
from .basis import Basis
from .features import Features
from .harmonic import HarmonicTemplate
from .profile import ProfileTemplate
from .template import Template


def record_of(basis: Basis, features: Features) -> Record:
    template = basis.template
    header = {
        "harmonics": getattr(template, "harmonics", None),
        "residual": basis.residual,
        "degree": features.degree,
        "constant": features.constant,
        "parameter_names": features.names,
    }
    tensors = {
        "modes": basis.modes,
        "landmarks": basis.landmarks,
        "parameter_low": features.low,
        "parameter_high": features.high,
        "parameter_nodes": features.nodes,
        "template_waves": getattr(template, "waves", None),
        "template_profile": getattr(template, "profile", None),
    }
    return basis.layout.record() | Record(header, present(tensors))


def parts_of(record: Record) -> tuple[Basis, Features]:
    header, tensors, layout = record.header, record.tensors, Layout.from_record(record)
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
    if features.degree not in (1, 2, 3):
        raise ValueError("its degree is not supported")
    return basis, features
