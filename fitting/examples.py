"""Simulated planes as `robust` sees them, each with its true variance at the levels of its bins."""

import pickle
from functools import partial
from typing import NamedTuple

import numpy as np

from noisepipe.estimators.method import NothingToMeasure
from noisepipe.estimators.robust.evidence import Evidence
from noisepipe.estimators.robust.pixels import Pixels
from simulator.calm import CalmScenes, calm_instrument, sharing_stacks
from simulator.cases import planes
from simulator.detailed import DetailedScenes, quiet_instrument, spectrum
from simulator.everyday import BusyScenes, everyday_instrument
from simulator.instruments import random_instrument
from simulator.scenes import Scenes
from simulator.stacks import bands, frames, stacks
from simulator.unusual import unusual_instrument

_SCENES = 5  # for each instrument


class Example(NamedTuple):
    kind: str
    truth: np.ndarray  # for each bin: the variance, and the correlation down and across
    pattern: float
    uneven: tuple
    alone: object
    kin: object = None
    residual: object = None


class Mix(NamedTuple):
    seed: int
    batches: int
    scenes: type
    instrument: object
    draws: dict  # how many instruments of a batch each gets


_CLOSE_STACKS = partial(stacks, kinds={spectrum: 5, frames: 3, bands: 2})
_FRAMES = partial(stacks, kinds={frames: 1})
MIXES = {
    "general": Mix(13, 120, Scenes, random_instrument, {planes: 140, stacks: 35}),
    "detailed": Mix(14, 60, DetailedScenes, quiet_instrument, {planes: 120, _CLOSE_STACKS: 40}),
    "unusual": Mix(15, 30, Scenes, unusual_instrument, {planes: 140, stacks: 25}),
    "everyday": Mix(16, 60, BusyScenes, everyday_instrument, {planes: 110, _CLOSE_STACKS: 15}),
    "calm": Mix(
        17, 20, CalmScenes, calm_instrument, {planes: 110, _FRAMES: 25, sharing_stacks: 45}
    ),
}


def stored_batch(folder, name, number):
    """Its file. Simulating takes longer than fitting, so a batch that is there is kept."""
    path = folder / f"{name}-{number}.pickle"
    if not path.exists():
        draft = path.with_suffix(".draft")
        draft.write_bytes(pickle.dumps(batch(MIXES[name], number)))
        draft.replace(path)
    return path


def batch(mix, number):
    rng = np.random.default_rng([mix.seed, number])
    scenes, found = mix.scenes(rng), []
    for draw, count in mix.draws.items():
        for _ in range(count):
            for case in draw(rng, scenes, mix.instrument(rng), _SCENES):
                with np.errstate(all="ignore"):
                    found += filter(None, map(_example, _with_a_crop(rng, case)))
    return found


def _with_a_crop(rng, case):
    """Which costs no simulation, and has other bins and tiers."""
    yield case
    if min(case.plane.shape) > 160:
        sides = [int(n * rng.uniform(0.35, 0.8)) for n in case.plane.shape]
        starts = rng.integers(0, np.subtract(case.plane.shape, sides))
        box = (..., *(slice(at, at + n) for at, n in zip(starts, sides, strict=True)))
        yield case._replace(
            plane=case.plane[box], siblings=None if case.siblings is None else case.siblings[box]
        )


def _example(case):
    try:
        evidence = Evidence(Pixels(case.plane, np.nan, np.inf))
    except NothingToMeasure:
        return None
    centre, unit = evidence.values[:2]
    levels = centre + evidence.tiers.reference * unit
    truth = np.array(
        [[case.truth.variance(x) / unit**2, *case.truth.correlation(x)] for x in levels]
    )
    example = Example(
        case.kind, truth, case.pattern / unit**2, evidence.uneven, _small(evidence.tiers)
    )
    siblings = [
        Pixels(one, np.nan, np.inf) for one in (() if case.siblings is None else case.siblings)
    ]
    if siblings and (found := evidence.residual(siblings)):
        return example._replace(kin=found[0], residual=_small(found[1]))
    return example


def _small(tiers):
    return tiers._replace(tier=None, white=None)
