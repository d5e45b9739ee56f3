"""The simulator, and the fit's inputs. The descent itself needs JAX, and runs under `make fit`."""

from importlib.resources import files

import numpy as np
import pytest

from benchmarks.accuracy import drawn, outcome, unseen
from fitting.examples import MIXES, batch
from fitting.rows import judge_rows, network_rows
from noisepipe.estimators import robust
from noisepipe.estimators.robust.belief import WEIGHTS_FILE, fitted_weights
from noisepipe.estimators.robust.features import Features
from noisepipe.estimators.robust.network import posterior
from simulator.cases import planes, truth_of
from simulator.instruments import Instrument, separable
from simulator.unseen import FAMILIES


@pytest.mark.parametrize("level", [100, 700, 1800])
def test_the_simulators_truth_is_the_formulas(level):
    instrument = Instrument(peak=1000, dark=0, read=3, gain=2, filter=separable([1], [3, 1]))
    truth = truth_of(np.random.default_rng(0), instrument)
    assert truth.variance(level) == pytest.approx((2 * level + 36) * 10 / 16, rel=0.02)
    assert truth.correlation(level) == pytest.approx([0, 0.3], abs=0.02)


@pytest.mark.parametrize("name", MIXES)
def test_the_shipped_weights_fit_what_the_fit_would_now_see(name):
    mix = MIXES[name]
    examples = batch(mix._replace(seed=0, draws=dict.fromkeys(mix.draws, 8)), 0)
    columns = network_rows(examples, sharing=False)
    numbers, power, floor, place, _, truth, say = (c.astype("f4") for c in columns)
    features = Features(numbers, np.exp(power), floor, place)
    found = posterior(np, fitted_weights(), features, 1.0 * (say > 0))
    inside = (found.median - found.below < truth) & (truth < found.median + found.above)
    assert np.average(inside, weights=say) > 0.8  # of few instruments, so far from 95% by chance
    assert np.median(abs(found.median - truth)[say > 0]) < 0.1
    assert judge_rows(fitted_weights(), examples)[0].shape[1] == len(fitted_weights()["signs"])


def test_the_fitted_numbers_are_small():
    assert len((files(robust) / WEIGHTS_FILE).read_bytes()) < 1e6


def test_new_draws_and_unseen_families():
    rng = np.random.default_rng(1)
    cases = [*drawn(rng, planes, 40), *(case for one in FAMILIES for case in unseen(rng, one, 3))]
    error, ok, covered, _, baseline = np.array([*map(outcome, cases)], float).T
    assert np.median(error) < min(0.015, np.median(baseline))
    assert covered.mean() > 0.85
    assert ok @ (error > 0.1) <= 1
