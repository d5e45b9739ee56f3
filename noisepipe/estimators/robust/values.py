"""A sample's scale, its step, and whether its extremes are clipping limits."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.compiled import for_kernel, inner, loop
from noisepipe.estimators.sample import CONSTANT, NO_DATA, OUT_OF_RANGE

_PROBES = 63
_GOLDEN = np.arange(1024) * 0.6180339887498949 % 1  # evenly spread, and on no lattice
_ROW_STEP = 5  # a clipping limit that matters shows in a fifth of the rows


class Values(NamedTuple):
    """Stored values. Everything else is in (value - centre) / unit, which float32 can hold."""

    centre: float
    unit: float
    step: float  # the least difference between neighbours
    low: float
    low_gap: float  # to the next value
    low_piles_up: float
    high: float
    high_piles_up: float
    fill: float = np.nan  # an undeclared value of missing pixels, amid the others

    def scaled(self, stored: float) -> float:
        return (stored - self.centre) * (1 / self.unit)

    @property
    def hindrance(self) -> tuple[str, str] | None:
        """The flag and the sentence, if there is nothing to measure."""
        if self.low == np.inf:
            return NO_DATA
        if self.low_gap == np.inf:
            return CONSTANT
        return None if 1e-150 < self.unit < 1e150 else OUT_OF_RANGE


def survey_values(pixels: Array, nodata: float, saturation: float) -> Values:
    def surveyed(some: Array) -> Values:
        flat, limits = for_kernel(some).ravel(), (float(nodata), float(saturation))
        return Values(*_survey(flat, some.shape[1], *limits, *np.empty((2, _PROBES))))

    if pixels.size > 1 << 15:
        found = surveyed(pixels[::_ROW_STEP])
        if found.high - found.low > 2.5 * found.step:
            return found
    return surveyed(pixels)


def fill_amid(pixels: Array, values: Values) -> float:
    """A value that is far more frequent than the next ones, and lies in lines or patches whose
    borders differ from it by several steps. Noise does neither. NaN if there is none."""
    rows, columns = _places(*pixels.shape)
    probes = pixels[rows, columns].astype(float)
    probes.sort()
    if math.isnan(mode := _spike(probes, np.zeros(len(probes), np.int64))):
        return mode
    on = pixels[rows, columns] == mode
    next_to = np.array([pixels[rows[on] + 1, columns[on]], pixels[rows[on], columns[on] + 1]])
    in_runs = (next_to == mode).any(0).mean() > (1 + on.mean()) / 2
    jumps = np.abs(pixels[(pixels != mode) & np.roll(pixels == mode, (1, 1), (0, 1))] - mode)
    stands_out = 2 * np.count_nonzero(jumps > 1.5 * values.step) > len(jumps)
    return mode if in_runs and stands_out else np.nan


@lru_cache(16)
def _places(height: int, width: int) -> tuple[Array, Array]:
    return np.divmod((_GOLDEN * ((height - 1) * (width - 1))).astype(np.intp), width - 1)


@loop
def _spike(ordered: Array, counts: Array) -> float:
    """The most frequent value between the extremes, if its neighbours are far rarer."""
    kinds = most = first = 0
    for i in range(len(ordered)):
        if ordered[i] == ordered[i]:  # NaN sorts last, and is no value
            if i and ordered[i] > ordered[i - 1]:
                if kinds and (not most or counts[kinds] > counts[most]):
                    most, first = kinds, i - 1
                kinds += 1
            counts[kinds] += 1
    beside = max(counts[most - 1], counts[most + 1])
    # Of two Poisson counts, by chance once in 10,000
    return ordered[first] if kinds >= 3 and counts[most] >= 3 * beside + 8 else np.nan


@loop
def _survey(
    flat: Array, width: int, nodata: float, saturation: float, levels: Array, steps: Array
) -> tuple[float, ...]:
    low = next_low = step = np.inf
    high = next_high = -np.inf
    at_low = at_next_low = at_high = at_next_high = 0
    for start in range(0, len(flat), width):
        row, before = flat[start:], np.nan
        for x in range(width):
            v = np.float64(row[x])
            if not next_low < v < next_high:
                if not abs(v) < np.inf or v == nodata:
                    continue
                if v < low:
                    low, next_low, at_low, at_next_low = v, low, 1, at_low
                elif v == low:
                    at_low += 1
                elif v <= next_low:
                    next_low, at_next_low = v, (at_next_low + 1 if v == next_low else 1)
                if v > high:
                    high, next_high, at_high, at_next_high = v, high, 1, at_high
                elif v == high:
                    at_high += 1
                elif v >= next_high:
                    next_high, at_next_high = v, (at_next_high + 1 if v == next_high else 1)
            if (abs(v - before) < step) & (v != before):
                step = abs(v - before)
            before = v

    # Medians over a few pairs, spread by the golden ratio: any one value may be wild.
    found = np.int64(0)
    for probe in range(64 * _PROBES):
        i = int((probe * 0.6180339887498949) % 1 * (len(flat) - 1))
        v, w = np.float64(flat[i]), np.float64(flat[i + 1])
        if 0 < abs(v - w) < np.inf and v != nodata and w != nodata:
            _insert(levels, found, v)
            _insert(steps, found, abs(v - w))
            found += 1
            if found == _PROBES:
                break
    step = min(step, next_low - low)
    centre, unit = (levels[found // 2], steps[found // 2]) if found else (low, step)
    # Noise thins out towards its extremes; clipping heaps pixels on them.
    spans_steps = high - low > 2.5 * step
    low_piles = spans_steps and at_low > at_next_low + 3 * np.sqrt(at_low + at_next_low)
    high_piles = spans_steps and at_high > at_next_high + 3 * np.sqrt(at_high + at_next_high)
    clipped = 1.0 if high_piles or high >= saturation else 0.0
    floored = 1.0 if low_piles else 0.0
    return centre, unit, step, low, next_low - low, floored, min(high, saturation), clipped


@inner
def _insert(ordered: Array, count: np.int64, value: float) -> None:
    while count and ordered[count - 1] > value:
        ordered[count] = ordered[count - 1]
        count -= 1
    ordered[count] = value
