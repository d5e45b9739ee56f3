"""The accuracy suites, held to their targets."""

import numpy as np
import pytest
from scipy import ndimage

from noisepipe import estimate

STATISTICS = {
    "median": np.median,
    "mean": np.mean,
    "rms": lambda errors: np.sqrt(np.mean(np.square(errors))),
    "max": np.max,
}


@pytest.mark.parametrize(
    ("method", "suite", "targets"),
    [
        ("robust", "gaussian", {"median": 1.0, "mean": 1.5}),
        ("robust", "poisson", {"mean": 1.8}),
        ("robust", "hard", {"mean": 1.2, "max": 15}),
        ("robust", "correlated", {"median": 3, "mean": 6}),
        ("robust", "sensors", {"mean": 2.5, "max": 8}),
        ("pca", "poisson", {"mean": 3.3, "max": 10}),
        ("ni-dct", "gaussian", {"median": 1.0, "rms": 2.2}),
        ("ni-fbm", "gaussian", {"median": 2.5}),
    ],
)
def test_suite(score, method, suite, targets):
    errors = 100 * np.array(score.score(suite, score.noisepipe_estimator(method)))
    for name, most in targets.items():
        assert STATISTICS[name](errors) <= most


@pytest.mark.parametrize(
    ("suite", "error", "ok", "wrong", "covered"),
    [
        ("planes", 0.015, 0.85, 0.01, 0.92),
        ("stacks", 0.04, 0.75, 0.01, 0.9),
        ("detectors", 0.02, 0.8, 0, 0.9),
    ],
)
def test_trial(trial, suite, error, ok, wrong, covered):
    found = trial.trial(suite, trial.cases_of(suite, draws=1))[suite]
    assert found.error <= error
    assert found.ok >= ok
    assert found.wrong <= wrong * found.count
    assert found.covered >= covered
    assert found.width <= 0.04


def test_satellites(trial):
    cases = list(trial.cases_of("satellites"))
    found = trial.trial("all", cases)
    assert (found["all"].wrong, found["all"].covered >= 0.9) == (0, True)
    assert found["all"].error <= 0.1
    assert found["AVIRIS"].ok >= 0.5
    assert found["AVIRIS"].error <= 0.02
    assert not any("not_sensor_data" in estimate(case.plane).flags for case in cases)


def test_robust_knows_its_uncertainty(score):
    rng, found = np.random.default_rng(0), []
    for scene in score.scenes(score.DATA / "scenes"):
        for _, image, _, a, b in score.hard_cases(ndimage.gaussian_filter(scene / 255, 0.6), rng):
            one = estimate(image)
            miss = abs(one.sigma / np.sqrt(a * one.level + b) - 1)
            ok, correlated = one.status == "ok", "correlated" in one.flags
            found.append((miss, one.sigma_error / one.sigma, ok, correlated))
    miss, error, ok, correlated = np.array(found).T
    assert np.mean(miss < 2 * error) >= 0.9
    assert np.median(error) <= 0.02
    assert ok.mean() >= 0.8
    assert (miss * ok).max() <= 0.1
    assert correlated.mean() <= 0.05


def test_robust_flags_correlated_noise(score):
    flags = []
    score.correlated(
        lambda image: flags.append(estimate(image).flags) or (1, 1, 1),
        score.DATA,
        np.random.default_rng(0),
    )
    assert np.mean(["correlated" in found for found in flags]) >= 0.9
    (file,) = (score.DATA / "sensors" / "fmd").glob("WideField_*")
    for channel in np.moveaxis(score.read(file), -1, 0):
        assert "correlated" in estimate(channel).flags
