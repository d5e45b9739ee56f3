"""The one rule that ties every method's status to its interval."""

import math

import pytest
from support import flat

from noisepipe.common.result import Estimate
from noisepipe.common.validation import Checked
from noisepipe.engine import plane_of
from noisepipe.estimators.method import Method
from noisepipe.estimators.plane import Limits


def guarded(**given):
    result = Estimate(**{"status": "ok", "a": 0, "b": 100, "level": 0, "sigma": 10} | given)
    method = Method("probe", 1, Checked, lambda *_: result)
    return method.estimate(plane_of(flat(), Limits()), Checked())


@pytest.mark.parametrize(
    ("given", "interval", "ok"),
    [
        ({}, (None, None), True),
        ({"sigma_error": 0.5}, (9.02, 10.98), True),
        ({"sigma_error": 0.6}, (8.824, 11.176), False),
        ({"sigma_error": 10}, (0, 29.6), False),
        ({"sigma_error": 10, "sigma_low": 9.1, "sigma_high": 10.1}, (9.1, 10.1), True),
        ({"sigma_low": 8.9, "sigma_high": 10}, (8.9, 10), False),
        ({"sigma_low": 10, "sigma_high": 11.1}, (10, 11.1), False),
        ({"sigma_error": 0.1, "sigma_low": 9.9, "sigma_high": math.inf}, (9.9, None), False),
    ],
)
def test_status_follows_from_the_interval(given, interval, ok):
    found = guarded(**given)
    assert (found.sigma_low, found.sigma_high) == pytest.approx(interval)
    assert (found.status, found.flags) == (("ok", ()) if ok else ("suspect", ("uncertain",)))


def test_uncertain_is_added_only_where_no_flag_is_a_doubt():
    assert guarded(sigma_error=2, status="suspect", flags=("clipped",)).flags == ("clipped",)
    assert guarded(sigma_error=2, flags=("clipped",)).flags == ("clipped", "uncertain")
