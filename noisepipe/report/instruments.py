"""The report's subjects: each instrument in one mode, with its channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from noisepipe.catalog.catalog import Catalog, courses
from noisepipe.catalog.schema import Row
from noisepipe.common.result import Array
from noisepipe.monitoring.drift import Finding, findings_in
from noisepipe.pooling.course import Course
from noisepipe.pooling.groups import GROUPING, OF_USE, group_name
from noisepipe.pooling.profiles import profile_of

Points = dict[int, tuple[Array, Array]]  # levels and σ, by group
_MOST_CHANNELS, _MOST_CURVES = 6, 150
_CURVES = f"""SELECT {GROUPING} AS grouping, arg_min({{
        'level': list_resize(curve_level, len(curve_sigma)), 'sigma': curve_sigma,
        'scale': scale, 'offset': "offset", 'black_level': black_level
    }}, hash(source, plane), {_MOST_CURVES}) AS curves
    FROM noise WHERE {OF_USE} AND {GROUPING} IN (SELECT unnest(?::UBIGINT[])) GROUP BY 1"""


class Member(NamedTuple):
    course: Course
    profile: Row
    findings: list[Finding]


class Instrument(NamedTuple):
    name: str
    members: list[Member]

    def drawn(self) -> list[Member]:
        """A few channels: those with findings, or else evenly spread."""
        if telling := [member for member in self.members if member.findings]:
            return telling[:_MOST_CHANNELS]
        chosen = np.unique(
            np.linspace(0, len(self.members) - 1, _MOST_CHANNELS).round().astype(int)
        )
        return [self.members[i] for i in chosen]


def instruments_in(catalog: Catalog) -> list[Instrument]:
    found: dict[str, list[Member]] = {}
    for course in courses(catalog):
        member = Member(course, profile_of(course), findings_in(course))
        found.setdefault(group_name(member.profile | {"channel": None}), []).append(member)
    return [Instrument(*item) for item in found.items()]


def curve_points(catalog: Catalog, instruments: Sequence[Instrument]) -> Points:
    """Of some planes of each drawn channel, among those in the scale of its profile."""
    profiles = {m.profile["grouping"]: m.profile for one in instruments for m in one.drawn()}
    points = {}
    for row in catalog.sql(_CURVES, [list(profiles)]).to_pylist():
        profile = profiles[row["grouping"]]
        alike = [
            curve
            for curve in row["curves"]
            if all(curve[name] == profile[name] for name in ("scale", "offset", "black_level"))
        ]
        level, sigma = (
            np.array([value for curve in alike for value in curve[name] or ()], float)
            for name in ("level", "sigma")
        )
        points[row["grouping"]] = level, sigma
    return points
