"""`make accuracy [SEED=N]` prints the first table of docs/accuracy.md, from the simulator alone."""

import sys
from typing import NamedTuple

import numpy as np
from skimage.restoration import estimate_sigma

from noisepipe import estimate
from simulator.cases import Case, planes
from simulator.instruments import random_instrument
from simulator.scenes import Scenes
from simulator.stacks import stacks
from simulator.truth import Truth
from simulator.unseen import FAMILIES

SEED = 2027  # the fit's are in fitting/examples.py
_TRUTH_WITHIN = 0.005
_HEADINGS = "planes", "mean error", "median", "`ok`", "`ok`, 10% off", "covered", "interval"


class Outcome(NamedTuple):
    error: float
    ok: bool
    covered: bool
    width: float
    baseline: float


def outcome(case):
    """The error is that of σ at the reported level, and 100% at most or where there is no σ."""
    found = estimate(case.plane, siblings=case.siblings)
    usual = np.nanmedian(case.plane)
    # One number for the whole plane, so it is judged at the median. It cannot leave out NaN.
    theirs = estimate_sigma(np.nan_to_num(case.plane, nan=usual))
    baseline = np.fmin(abs(theirs / case.truth.variance(usual) ** 0.5 - 1), 1)
    if found.sigma is None:
        return Outcome(1, False, False, np.inf, baseline)
    true = case.truth.variance(found.level) ** 0.5
    covered = (
        found.sigma_low / (1 + _TRUTH_WITHIN) <= true <= found.sigma_high / (1 - _TRUTH_WITHIN)
    )
    width = (found.sigma_high - found.sigma_low) / 2 / found.sigma
    return Outcome(
        min(abs(found.sigma / true - 1), 1), found.status == "ok", covered, width, baseline
    )


def row(name, outcomes):
    error, ok, covered, width, baseline = np.array(outcomes, float).T
    cells = [name, len(error), f"{error.mean():.1%}", f"{np.median(error):.1%}", f"{ok.mean():.0%}"]
    cells += [int(ok @ (error > 0.1)), f"{covered.mean():.0%}", f"±{np.median(width):.1%}"]
    return f"| {' | '.join(map(str, cells))} | {baseline.mean():.1%} |"


def drawn(rng, draw, count):
    """Of the families that were fitted on, with a new instrument for each."""
    for i in range(count):
        if i % 50 == 0:
            scenes = Scenes(rng)
        yield from draw(rng, scenes, random_instrument(rng), 1)


def unseen(rng, family, count):
    scenes = Scenes(rng)
    for _ in range(count):
        expose = family(rng)
        truth = Truth(lambda x, expose=expose: np.round(expose(x)))
        yield Case(family.__name__, np.round(expose(scenes.scene((384, 512)))), truth)


def main(seed=SEED):
    rng = np.random.default_rng(seed)
    print(
        f"| case | {' | '.join(_HEADINGS)} | `estimate_sigma`: mean error |\n" + "| --- " * 9 + "|"
    )
    print(row("single planes", [*map(outcome, drawn(rng, planes, 600))]), flush=True)
    cases = list(drawn(rng, stacks, 300))
    print(row("with siblings", [*map(outcome, cases)]))
    alone = (one._replace(siblings=None) for one in cases if not one.pattern)
    print(row("those without fixed pattern, alone", [*map(outcome, alone)]), flush=True)
    found = {one.__name__: [*map(outcome, unseen(rng, one, 30))] for one in FAMILIES}
    print(row("**families left out of the fit**", [one for some in found.values() for one in some]))
    for name, some in found.items():
        print(row(name.replace("_", " "), some))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
