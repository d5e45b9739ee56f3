"""What else a plane's analysis shows."""

import math

import numpy as np

from noisepipe.common.result import Array
from noisepipe.estimators.robust.analysis import Analysis
from noisepipe.estimators.robust.belief import Belief, bin_shares
from noisepipe.estimators.robust.blocks import ACROSS, BAND_SIZES, DOWN, INNER
from noisepipe.estimators.robust.curve import Fit
from noisepipe.estimators.robust.tiers import ALL

_FLATTER = 2  # the tier of the flatter 40%
_BY_CHANCE = 1.25  # pure noise makes the last tier so much rougher than the second
_ALL_INNER = INNER * BAND_SIZES / BAND_SIZES[INNER].sum()
# The high frequencies of the first row of coefficients, less those of the next; and so for columns
_STRIPES = np.array(
    [
        (own > 2) * ((other == 0) - 1.0 * (other == 1)) / 2
        for own, other in ((ACROSS, DOWN), (DOWN, ACROSS))
    ]
)


def block_weights(analysis: Analysis, fit: Fit) -> Array:
    """0 for an outlier, and NaN for a block that is not usable."""
    belief = analysis.beliefs[0]
    table = np.zeros((len(belief.order) + 1, ALL + 2), np.float32)
    table[:-1, :-1], table[-1] = _tier_weights(belief, fit), np.nan
    return table[analysis.evidence.ground.bins, belief.tiers.tier]


def _tier_weights(belief: Belief, fit: Fit) -> Array:
    """From 0 to 1: how much a block tells of the noise. That is the less the rougher its first tier
    is than the flattest ground, and the more texture widens the bin's interval."""
    trust, roughness = np.zeros((len(belief.order), 1)), belief.tiers.roughness
    own = np.minimum(belief.variance * fit.chance / fit.error, 1)
    trust[belief.order[fit.kept], 0] = own[fit.kept]
    variance = belief.variance[belief.order.argsort(), None]
    flattest = np.fmin(
        roughness[:, 1:2], _BY_CHANCE * variance * np.min(roughness[:, 2:3] / variance)
    )
    return trust * np.fmin(_BY_CHANCE * flattest / roughness[:, : ALL + 1], 1) ** 4


def diagnostics_of(analysis: Analysis, fit: Fit, level: float) -> dict[str, float]:
    belief, evidence = analysis.beliefs[0], analysis.evidence
    counts = belief.tiers.count[:, : ALL + 1].copy()
    counts[:, 1:] -= belief.tiers.count[:, :ALL]  # each tier holds the one before
    plain, shares = evidence.tiers, bin_shares(evidence.tiers)[belief.order]
    nearest = int(np.abs(belief.level - level).argmin())
    flat = belief.tiers.power[belief.order[nearest], _FLATTER] @ _ALL_INNER
    # Stripes of standard deviation s add 8·s² to the first row or column of coefficients.
    say = shares / belief.variance / (belief.below + belief.above) ** 2
    excess = _STRIPES @ (say @ plain.power[belief.order, _FLATTER]) / say.sum()
    columns, rows = (evidence.values.unit * math.sqrt(max(e, 0) / 8) for e in excess.tolist())
    cut = 1 - float(shares[fit.kept].sum())
    return {
        "correlation_y": belief.correlation[nearest, 0],
        "correlation_x": belief.correlation[nearest, 1],
        "usable_fraction": np.vdot(_tier_weights(belief, fit), counts) / analysis.block_count,
        "clipped_fraction": 1 - (1 - evidence.ground.clipped) * (1 - cut),
        "texture_share": max(flat / belief.variance[nearest] - 1, 0),
        "hot_pixel_fraction": plain.impulses / (16 * plain.count[:, ALL].sum()),
        "column_stripes": columns,
        "row_stripes": rows,
        "stripe_amplitude": math.hypot(columns, rows),
        "unevenness": math.sqrt(max(evidence.uneven[0] - evidence.uneven[1], 0)) / 2,
        "siblings": _siblings_used(analysis),
    }


def _siblings_used(analysis: Analysis) -> int:
    """None count where the result is the plane's own, and theirs lies outside its interval."""
    if not analysis.kin or len(analysis.beliefs) < 2:
        return 0
    first, second = analysis.beliefs
    apart = np.abs(np.log(second.variance / first.variance)) / (first.below + first.above)
    overruled = first.tiers is analysis.evidence.tiers and apart.mean() > 1
    return 0 if overruled else len(analysis.kin.chosen)
