"""A reduced model's basis and features, to and from a record."""

from ..modelfile import Record, present
from ..space.layout import Layout
from ..space.symmetry import checked_names, periodic_names
from .basis import Basis
from .features import Features
from .harmonic import HarmonicTemplate
from .profile import ProfileTemplate
from .template import Template


def record_of(basis: Basis, features: Features) -> Record:
    template = basis.template
    header = {
        "symmetries": template.symmetries,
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
    is_plain = template.symmetries in ((), periodic_names(basis.layout.grid))
    return basis.layout.record() | Record(header, present(tensors), version=1 if is_plain else 2)


def parts_of(record: Record) -> tuple[Basis, Features]:
    header, tensors, layout = record.header, record.tensors, Layout.from_record(record)
    template, names = Template(layout), checked_names(header.get("symmetries", periodic_names(layout.grid)), layout)
    if "template_waves" in tensors:
        harmonics = tuple(map(tuple, header["harmonics"]))
        template = HarmonicTemplate(layout, harmonics, tensors["template_waves"], symmetries=names)
    elif "template_profile" in tensors:
        template = ProfileTemplate(layout, tensors["template_profile"], symmetries=names)
    basis = Basis(template, tensors["modes"], tensors["landmarks"], header["residual"])
    features = Features(
        tuple(header["parameter_names"]),
        tensors["parameter_low"],
        tensors["parameter_high"],
        tensors.get("parameter_nodes"),
        degree=header["degree"],
        constant=header["constant"],
    )
    if basis.modes.shape[1:] != layout.channel_shape:
        raise ValueError("its arrays do not fit together")
    if features.degree not in (1, 2, 3):
        raise ValueError("its degree is not supported")
    return basis, features
