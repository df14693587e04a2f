"""A small travelling wave, and ways to save and compare it."""

from dataclasses import dataclass
from itertools import count

import netCDF4
import numpy as np
import pytest

from sropinf_torch.errors import InputError
from sropinf_torch.io.load import load_snapshots


@dataclass(frozen=True)
class Wave:
    x: np.ndarray
    t: np.ndarray

    @staticmethod
    def at(t, x):
        phase = x - 1.3 * t[:, None]
        return np.exp(-0.2 * t[:, None]) * np.sin(phase) + 0.4 * np.cos(2 * phase + 1) + 0.1

    @property
    def u(self):
        return self.at(self.t, self.x)

    @property
    def arrays(self):
        return {"u": self.u, "x": self.x, "t": self.t}

    def check(self, data, tolerance=1e-12, scales=(1,)):
        assert data.u.shape == (len(scales), *self.u.shape)
        np.testing.assert_allclose(data.u, [scale * self.u for scale in scales], atol=tolerance)
        np.testing.assert_allclose(data.t, self.t, atol=1e-12)
        np.testing.assert_allclose(data.grid.x[0], self.x, atol=1e-12)
        assert data.grid.length == pytest.approx((2 * np.pi,), rel=1e-12)


@pytest.fixture(scope="session")
def wave():
    return Wave(np.arange(32) * (2 * np.pi / 32), np.arange(12) * 0.1)


@pytest.fixture
def npz(tmp_path):
    numbers = count()

    def save(**arrays):
        path = tmp_path / f"run{next(numbers)}.npz"
        np.savez(path, **arrays)
        return path

    return save


@pytest.fixture
def netcdf(tmp_path):
    """Saves u(time, x) as it is. Keywords give each variable's attributes."""
    numbers = count()

    def save(values, points, times, form="NETCDF3_CLASSIC", **attributes):
        path = tmp_path / f"run{next(numbers)}.nc"
        with netCDF4.Dataset(path, "w", format=form) as file:
            for name, vector in (("time", times), ("x", points)):
                file.createDimension(name, len(vector))
                file.createVariable(name, "f8", (name,))[:] = vector
            file.createVariable("u", values.dtype, ("time", "x"))[:] = values
            for name, stated in attributes.items():
                (file if name == "file" else file[name]).setncatts(stated)
        return path

    return save


@pytest.fixture(scope="session")
def refusal():
    """The message with which a file is refused, which must be one line and name the file."""

    def message(path, **options):
        with pytest.raises(InputError) as caught:
            load_snapshots(path, **options)
        text = str(caught.value)
        assert "\n" not in text
        assert (path[-1] if isinstance(path, list) else path).name in text
        return text

    return message
