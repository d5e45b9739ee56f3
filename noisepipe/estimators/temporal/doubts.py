"""Each reason why the variance between frames may not be the noise, with how far it reaches."""

import math

from noisepipe.common.result import ERRORS_IN_95, OK_WITHIN, Estimate, Remark
from noisepipe.estimators.temporal.evidence import Evidence
from noisepipe.estimators.temporal.interval import Doubt
from noisepipe.estimators.temporal.lags import ROUGHEST, Sharing
from noisepipe.estimators.temporal.motion import FEWEST_PIXELS

MOVES = Remark("moving", "The scene moves, and not all of that could be taken out.")
_CHANGES = Remark("moving", "Frames differ by more than one frame's noise: the scene changes.")
_GROWS = Remark(
    "moving", "Frames differ more the further apart: shared noise, or a changing scene."
)
_SHARED = Remark("correlated", "Frames share noise, and are too few to show how much.")
_STRIPES = Remark("correlated", "Whole rows or columns change together, and are counted as noise.")
_PULSES = Remark("outliers", "Rare large pulses may be part of the noise, or rays and defects.")

_MANY = 1e-3  # of the changes: more than rays and spiking pixels make
_SPECK = 100  # pixels that one hides, with its margin
_PULSE_SCATTER = 12  # an exponential pulse's square has a moment ratio of 6, and is in two changes
_NOT_FEW = 20  # changes, which are ten spikes
_RECURRING = 0.2  # of what moves
_LONGEST_MEAN = 100  # frames, where nothing else bounds the noise that they share


def of_the_scene(seen: Evidence, pixels: int, trembling: float) -> list[Doubt]:
    """`trembling` is what was taken off for it, over what is left. The regression that gave it
    sees the slopes through noise, so it is only a rough guide."""
    down, across, far_down, far_across, aslant = seen.correlations
    chance = ERRORS_IN_95 / math.sqrt(seen.kept)
    # In a few pixels flicker cannot be fitted, and shows only as a change that neighbours share.
    smooth = max((aslant if pixels >= FEWEST_PIXELS else max(down, across)) - chance, 0)
    stripes = sum(max(far - smooth - chance, 0) for far in (far_down, far_across))
    # Where some things are seen to move, as many fainter ones may have been missed.
    missed = min(_most_of_scene(seen), seen.moving / seen.kept)
    return [
        Doubt(MOVES, 1 - seen.unsteady_power / seen.power - trembling - missed, 1 + trembling / 2),
        Doubt(_CHANGES, 1 - smooth),
        Doubt(_STRIPES, 1 - stripes),
    ]


def _most_of_scene(seen: Evidence) -> float:
    """The share of the variance that neighbours share along both axes, as the scene's is."""
    return max(min(seen.correlations[:2]), 0) / ROUGHEST


def of_pulses(seen: Evidence, variance: float) -> Doubt:
    """What was left out may be noise if there is much of it: lone pixels, or specks that never
    recur, as an intensifier's photons. What was kept may be rays if there is little of it."""
    events, left_out = 0.0, 0.0
    if seen.moving > _MANY * _SPECK * seen.kept and seen.persistence < _RECURRING:
        events = seen.moving / _SPECK
        pooled = (seen.variance + seen.moving_variance) / (seen.kept + seen.moving)
        left_out = max(pooled - seen.variance / seen.kept, 0)
    if events or seen.wild > max(_MANY * seen.kept, _NOT_FEW):
        left_out += seen.wild_variance / (seen.kept + seen.moving)
        left_out *= 1 + ERRORS_IN_95 * math.sqrt(_PULSE_SCATTER / (events + seen.wild))
    return Doubt(_PULSES, 1 - seen.rare_power / seen.power, 1 + left_out / variance)


def of_sharing(shared: Sharing, ceiling: float | None) -> Doubt:
    """`ceiling` is the most that one frame's variance can be, over the measured one. Noise that
    is all shared lies right at it, so it gets the margin that `ok` allows one frame."""
    most = max(ceiling * (1 + OK_WITHIN) ** 2, 1) if ceiling else _LONGEST_MEAN
    high = min(shared.high / shared.factor, most)
    return Doubt(_SHARED if shared.factor > 1 else _GROWS, shared.low / shared.factor, high)


def bounds_of(single: Estimate, variance: float) -> tuple[float, float]:
    """The least and most that one frame's variance can be, in units of this variance."""
    sigma, reach = single.sigma or 0, ERRORS_IN_95 * (single.sigma_error or 0)
    low = max(sigma - reach, 0) if single.sigma_low is None else single.sigma_low
    high = sigma + reach if single.sigma_high is None else single.sigma_high
    return low * low / variance, high * high / variance


def of_one_frame(bounds: tuple[float, float], seen: Evidence) -> Doubt:
    """One frame's noise is this noise plus the fixed pattern, so it cannot be less. The excess
    is the scene's as far as neighbours share it; else one frame has missed pulses or hot pixels."""
    least, most = bounds
    low = least if most < 1 - OK_WITHIN else min(most, 1)
    return Doubt(_CHANGES, max(low, 1 - _most_of_scene(seen)))
