"""A forecast that starts or goes outside what training saw gets a warning."""

import numpy as np
import pytest
import toys

import sropinf_torch as sr
from sropinf_torch.errors import collecting_warnings
from sropinf_torch.model.field_range import FieldRange
from sropinf_torch.modelfile import Record, read_record, write_record
from sropinf_torch.space.layout import Layout

X, T = toys.points(32), toys.times(1, 21)


def warnings_of(call, *arguments):
    with collecting_warnings(silent=True) as notices:
        call(*arguments)
    return [notice.text for notice in notices if notice.code == "outside_training_range"]


@pytest.fixture(scope="module")
def growth():
    """u_t = u - u_x, seen between -e and e."""
    with collecting_warnings(silent=True):
        return sr.identify(sr.Snapshots((X - T[:, None]).sin() * T[:, None].exp(), T, toys.TAU), ["u", "u_x"])


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        (X.sin(), 1.1, None),
        (1e-6 * X.sin(), 1, None),
        (4 + X.sin(), 0, "u reaches 5, against -2.7"),
        (X.sin(), 1.3, "u reaches 3.6"),
        ((6 * X).sin(), 0, "u changes by 1.0"),
    ],
)
def test_the_start_the_later_values_and_the_slope_are_checked(growth, start, end, words):
    texts = warnings_of(growth.predict, np.stack([0 * X, start]), [0, end])
    assert texts == [] if words is None else texts[0].startswith("1 of 2 forecast(s)") and words in texts[0]


def test_the_range_is_optional_in_a_file(growth, tmp_path):
    growth.save(path := tmp_path / "e.safetensors")
    assert warnings_of(sr.load_model(path).to("cpu").predict, 4 + X.sin(), T)
    record = read_record(path)
    arrays = {name: values for name, values in record.tensors.items() if not name.startswith("field_")}
    write_record(Record(record.header, arrays, record.version), path)
    assert not warnings_of(sr.load_model(path).predict, 4 + X.sin(), T)


def test_a_complex_field_may_have_any_phase_and_a_ramp_between_ends_has_no_jump():
    u = (1 + 0j + X).expand(3, -1)
    data = sr.Snapshots(u, [0, 1, 2], None, x=X)
    seen = FieldRange.of(layout := Layout.of(data), data)
    assert seen.jump == pytest.approx([toys.TAU / 32]) and not warnings_of(seen.warn_if_left, layout, 1j * u[None])
    assert "|u| reaches" in warnings_of(seen.warn_if_left, layout, 1.2 * u[None])[0]
