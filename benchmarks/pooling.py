"""Whether electrons, profiles and drift can be believed, on simulated cameras and satellites."""

from datetime import UTC, datetime, timedelta

import duckdb
import numpy as np

from benchmarks.harness import Figure
from noisepipe import estimate
from noisepipe.catalog.arrow import as_table
from noisepipe.common.units import in_users_units
from noisepipe.measuring.rows import estimate_columns
from noisepipe.monitoring.drift import findings_in
from noisepipe.pooling.course import course_of
from noisepipe.pooling.profiles import profile_of
from noisepipe.pooling.series import each_series
from simulator.scenes import Scenes
from simulator.series import land_scenes, mixed_scenes, random_camera, satellite
from simulator.truth import Truth

SERIES, IMAGES = 200, 60
_WHEN = ("source", "acquired_at")
START = datetime(2024, 1, 1, tzinfo=UTC)


def measured(images, black_level=None):
    """The rows of a series, one a day."""
    rows = []
    for day, image in enumerate(images):
        row = {"source": str(day), "path": str(day), "plane": "", "method": "robust"}
        row |= {"instrument": "camera", "acquired_at": START + timedelta(day), "dtype": "uint16"}
        row |= estimate_columns(estimate(image)) | {"black_level": black_level}
        rows.append(row | in_users_units(row))
    return rows


def course(rows):
    with duckdb.connect() as connection:
        connection.register("noise", as_table(rows))
        (series,) = each_series(connection)
    return course_of(series)


def steady_and_stepped(rng, scenes):
    """A camera, its rows, and its rows if from some day on its σ were 10% higher; and that day."""
    camera, day = random_camera(rng), int(rng.integers(10, IMAGES - 10))
    light = list(mixed_scenes(rng, IMAGES, scenes=scenes))
    steady = measured((camera.expose(rng, one) for one in light), camera.black)
    # The same levels, from fewer electrons
    louder = camera._replace(gain=1.21 * camera.gain, read=camera.read / 1.1)
    later = measured((louder.expose(rng, one / 1.21) for one in light[day:]), camera.black)
    stepped = [
        row | {key: old[key] for key in _WHEN} for row, old in zip(later, steady[day:], strict=True)
    ]
    return camera, steady, steady[:day] + stepped, day


def is_dated(rows, day):
    steps = [finding for finding in findings_in(course(rows)) if finding.kind == "step"]
    return len(steps) == 1 and abs(int(steps[0].source) - day) <= 3


def land_profile(rng):
    """Its error, and its course."""
    camera = satellite(rng)
    light = list(land_scenes(rng, 90))
    found = course(measured(camera.expose(rng, one) for one in light))
    peak, profile = max(one.max() for one in light), profile_of(found)
    truth = Truth(lambda ramp: camera.expose(rng, peak * ramp), camera.resample)
    return profile["sigma"] / truth.variance(profile["level"]) ** 0.5 - 1, found


def figures(_folder):
    rng, alarms, dated = np.random.default_rng(1), 0, 0
    truths = {"electrons_per_count": lambda c: 1 / c.gain, "read_noise": lambda c: c.read}
    scores = {(name, of): [] for name in truths for of in ("rows", "profiles")}
    covered = 0
    for i in range(SERIES):
        if i % 10 == 0:
            scenes = Scenes(rng)
        camera, steady, stepped, day = steady_and_stepped(rng, scenes)
        whole = course(steady)
        alarms += bool(findings_in(whole))
        dated += is_dated(stepped, day)
        profile = profile_of(whole)
        variance = (
            camera.gain * (profile["level"] - camera.black) + (camera.gain * camera.read) ** 2
        )
        covered += profile["sigma_low"] < (variance + 1 / 12) ** 0.5 < profile["sigma_high"]
        for (name, of), found in scores.items():
            given = (row for row in (steady if of == "rows" else [profile]) if row[name])
            found += [abs(row[name] - truths[name](camera)) / row[f"{name}_error"] for row in given]
    yield Figure("steady series of mixed scenes that raise an alarm", alarms, SERIES, "", 0.01)
    yield Figure("steps of 10% in σ, dated within three images", dated, SERIES, "", at_least=0.9)
    yield Figure("profiles whose interval holds the true σ", covered, SERIES, "", at_least=0.9)
    for (name, of), found in scores.items():
        within = np.count_nonzero(np.less(found, 2))
        yield Figure(f"`{name}` of {of}, within two errors", within, len(found), "", at_least=0.9)
    errors, courses = zip(*(land_profile(rng) for _ in range(20)), strict=True)
    yield Figure("profiles of 90 land scenes within 6%", sum(abs(e) < 0.06 for e in errors), 20, "")
    yield Figure(
        "those series that raise an alarm", sum(bool(findings_in(c)) for c in courses), 20, ""
    )
