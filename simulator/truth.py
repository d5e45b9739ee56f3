"""An instrument's true noise, from two exposures of a ramp. The variance is good to about 0.5%."""

import numpy as np

_RAMP, _STEPS = (320, 384), 32
_INSIDE = np.s_[4:-4, 4:-4]
_FITS = ((_STEPS, 1), (_STEPS, 2), (13, 2), (7, 2), (3, 1))  # steps and degree, the widest first


class Truth:
    def __init__(self, expose, geometry=lambda ramp: ramp):
        """`geometry` does to the scene what `expose` does, where that moves it."""
        height = np.linspace(0, 1, _RAMP[0], dtype=np.float32)[:, None] + np.zeros(
            _RAMP, np.float32
        )
        first, second = expose(height**2.5), expose(height**2.5)
        steps = (geometry(height)[_INSIDE].ravel() * _STEPS).astype(int).clip(0, _STEPS - 1)
        count = np.bincount(steps)
        full = count > 300

        def means(values):
            return np.bincount(steps, values[_INSIDE].ravel())[full] / count[full]

        noise = (first - second) * np.float32(0.5**0.5)
        level, variance = means((first + second) / 2), means(noise**2)
        self._least = max(variance.max() * 1e-7, variance[variance > 0].min(initial=1e9) / 2)
        # Half as much again as for independent pixels, and steadied by the next steps'
        doubt = 1.5 * np.maximum(means((noise**2) ** 2) - variance**2, self._least**2) / count[full]
        doubt = np.maximum(doubt, np.convolve(np.pad(doubt, 1, "edge"), [0.25] * 3, "valid"))
        self._centre, self._span = level.mean(), np.ptp(level) + 1e-9
        self._points = (level - self._centre) / self._span, variance, doubt
        self._lagged = [
            means(noise * np.roll(noise, 1, axis)) / (variance + self._least / 1e3)
            for axis in (0, 1)
        ]
        self._models = {}

    def variance(self, level):
        """By the widest polynomial that fits."""
        x, nearest = self._placed(level)
        for count, degree in _FITS:
            start = max(min(nearest - count // 2, len(self._points[0]) - count), 0)
            terms, misfit = self._model(start, count, degree)
            if misfit < 1.4:
                break
        return max(float(np.polyval(terms, x)), self._least)

    def correlation(self, level):
        """Down and across."""
        nearest = self._placed(level)[1]
        return [lagged[max(nearest - 3, 0) : nearest + 4].mean() for lagged in self._lagged]

    def _placed(self, level):
        x = (level - self._centre) / self._span
        return x, int(np.abs(self._points[0] - x).argmin())

    def _model(self, *key):
        if key not in self._models:
            start, count, degree = key
            x, variance, doubt = (column[start : start + count] for column in self._points)
            design = np.vander(x, degree + 1) / doubt[:, None] ** 0.5
            terms = np.linalg.lstsq(design, variance / doubt**0.5)[0]
            self._models[key] = terms, np.mean((design @ terms - variance / doubt**0.5) ** 2)
        return self._models[key]
