"""The errors that the filter allows for: the sensors' noise, and what the model's states cannot hold."""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..tensors import to_numpy
from .climate import Climate
from .sensors import Readings, Sensors

_ORDERS = 4  # of the differences that bound the noise
_SAMPLE = 2**20  # readings from which the bounds are taken
_OWN = 20  # A sensor's own residuals count as much as its field's once it has this many.
# Residuals beyond this many times the noise's variance are put down to the model, and are averaged at this rate.
_FAR, _RATE = 2.0, 0.1
_ALL = 0.8  # of the readings' variance: an estimate of the noise above this leaves the model nothing to explain
_LEAST = 1e-8  # of the climate's variance, which keeps the update well conditioned


class Noise:
    """Estimates the variance of each sensor's noise by expectation-maximisation, from the residuals of the updates.

    A filter that has lost the flow could take its own error for noise. So the estimate stays below the readings'
    roughness, which no model affects. Variances are those of one real reading, in the layout's scaled channels.

    Attributes:
        unresolved: the variance that the model's states cannot hold, which adds to the noise of every reading.
        typical: the variance of a usual reading's noise, as far as it is known beforehand.
    """

    def __init__(self, sensors: Sensors, climate: Climate) -> None:
        self._sensors, layout, self._least = sensors, sensors.layout, _LEAST * climate.variance
        self.unresolved = self._least_unresolved = climate.unresolved
        self._fields, parts = len(layout.names), 1 + layout.is_complex
        rows = sensors.order[: max(_SAMPLE // sensors.values.shape[1], _ORDERS + 1)]
        field, noise, scales = to_numpy(sensors.field[rows]), to_numpy(sensors.noise[rows]), np.array(layout.scales)
        bounds = _bounds(to_numpy(sensors.values[rows]) / scales[field], field, self._fields) / parts
        bounds, given = np.where(np.isfinite(bounds), bounds, climate.variance), (noise / scales[field]) ** 2 / parts
        known = np.where(np.isnan(given), np.take_along_axis(bounds, field, 0), given)
        self.typical = max(float(np.median(known)), self._least)
        self._is_given = not bool((sensors.noise.isnan() & ~sensors.values.isnan()).any())
        self._bounds = self._variances = torch.from_numpy(bounds).to(layout.grid.device)  # (field, sensor)
        self._sums = self._bounds.new_zeros(4, *bounds.shape)  # of 1, squared residuals, readings and their squares
        self._cycles = 0

    @property
    def is_learning(self) -> bool:
        return not self._is_given or self.unresolved > self._least_unresolved

    def copy(self) -> Self:
        return copy.copy(self)  # Its tensors are replaced, and never changed.

    def of(self, readings: Readings) -> Tensor:
        """Return the variances (reading,) of the sensors' noise alone."""
        variance = readings.variance
        if not self._is_given:
            estimate = self._variances[readings.channel % self._fields, readings.sensor]
            variance = torch.where(variance.isnan(), estimate, variance)
        return variance.clamp(min=self._least)

    def learn(self, readings: Readings, squares: Tensor, may_rise: bool) -> None:
        """Take in the members' mean squared residuals (reading,) after an update.

        What is unresolved rises only if it `may_rise`, in a trial. Later it would hide a loss of the flow.
        """
        noise = self.of(readings)
        weights = 1 / (noise + self.unresolved)
        change = float((weights * (squares - _FAR * noise)).sum() / weights.sum()) - self.unresolved
        self.unresolved = max(
            self.unresolved + _RATE * (change if may_rise else min(change, 0)), self._least_unresolved
        )
        if self._is_given:
            return
        self._cycles += 1
        fading = 1 - 2 / (self._cycles + 1)  # Early cycles, before the filter has settled, count least.
        terms = torch.stack([torch.ones_like(squares), squares, readings.values, readings.values.square()])
        places = readings.channel % self._fields * self._bounds.shape[1] + readings.sensor
        sums = (fading * self._sums).flatten(1).index_add_(1, places, terms * readings.variance.isnan())
        self._sums = sums.view_as(self._sums)
        # Sensors may differ by orders of magnitude, so what those of a field share is the ratio to their bounds.
        counts, ratios = self._sums[0], self._sums[1] / (self._bounds + self.unresolved + self._least)
        shared = (ratios.sum(1, keepdim=True) + 1) / (counts.sum(1, keepdim=True) + 1)
        share = ((ratios + _OWN * shared) / (counts + _OWN)).clamp(max=1)
        self._variances = (share * (self._bounds + self.unresolved) - self.unresolved).clamp(min=0)

    def by_sensor(self) -> Tensor:
        """Return each sensor's standard deviation (sensor,) in its field's unit: the RMS over its readings."""
        sensors, layout = self._sensors, self._sensors.layout
        scales = self._variances.new_tensor(layout.scales)[:, None]
        estimate = (self._variances * scales.square() * (1 + layout.is_complex)).gather(0, sensors.field)
        variance = torch.where(sensors.noise.isnan(), estimate, sensors.noise.square())
        return variance.masked_fill_(sensors.values.isnan(), math.nan).nanmean(0).sqrt()

    def warn_if_all_is_noise(self) -> None:
        """Warn if the estimated noise is about as large as the readings' whole variation, within each field."""
        count, _, total, squares = self._sums.sum(2)
        variation, noise = squares - total.square() / count, (self._variances * self._sums[0]).sum(1)
        if float(count.sum()) > _OWN and bool((noise > _ALL * variation)[count > 0].all()):
            warn(
                "only_noise",
                "The model explains almost none of the readings' variation, which was all taken for noise. Check the "
                "sensors' times and positions, and that the model suits this flow. If they are that noisy, "
                "give the noise.",
            )


def _bounds(values: np.ndarray, field: np.ndarray, fields: int) -> np.ndarray:
    """Return an upper bound (field, sensor) on the variance of white noise, from readings (row, sensor)."""
    bounds = np.full((fields, values.shape[1]), math.inf)
    for number in range(fields):
        is_own = (field == number) & ~np.isnan(values)
        series = np.take_along_axis(np.where(is_own, values, math.nan), np.argsort(~is_own, 0, kind="stable"), 0)
        in_time, across = _roughness(series), _roughness(values[is_own][:, None])[0]
        # Each sensor's series gives it a bound of its own, unless it is short. Neighbours may bound their mean better.
        own = np.where(is_own.sum(0) >= _OWN, in_time, across)
        usual = own[is_own.any(0)].mean() if is_own.any() else math.inf
        bounds[number] = own * (across / usual if across < usual < math.inf else 1)
    return bounds


def _roughness(series: np.ndarray) -> np.ndarray:
    """Return for each column the least variance that white noise would need to give its differences of some order."""
    least = np.full(series.shape[1], math.inf)
    for order in range(1, min(_ORDERS, len(series) - 1) + 1):
        squares = np.abs(np.diff(series, order, axis=0)) ** 2 / math.comb(2 * order, order)
        count = np.isfinite(squares).sum(0)
        with np.errstate(invalid="ignore", divide="ignore"):  # A mean of few squares may be low by chance.
            least = np.fmin(least, np.nansum(squares, 0) / count * (1 + 2 * np.sqrt(order / count)))
    return least
