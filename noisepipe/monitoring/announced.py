"""Which findings have been announced. The record is written after the announcement, so that a stop in
between repeats one and loses none."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

from noisepipe.catalog.catalog import courses, open_catalog
from noisepipe.monitoring.drift import Finding, located_findings
from noisepipe.pooling.groups import group_name
from noisepipe.pooling.series import Series
from noisepipe.pooling.steps import SHORTEST
from noisepipe.store.workspace import Workspace


@contextmanager
def news(workspace: Workspace) -> Iterator[list[Finding]]:
    """The findings that are not yet announced. They count as such once the block has ended well."""
    file = workspace.runs / "announced.json"
    known = set(json.loads(file.read())) if file.exists() else set()
    found, marks = [], set()
    with open_catalog(workspace.root.url) as catalog:
        for course in courses(catalog):
            series = course.series
            for image, finding in located_findings(course):
                reach = (
                    SHORTEST - 1 if finding.kind == "step" else 0
                )  # later images may move a step
                near = range(max(image - reach, 0), min(image + reach + 1, len(series)))
                if known.isdisjoint(_mark(series, i, finding) for i in near):
                    found.append(finding)
                marks.add(_mark(series, image, finding))
    yield found
    if marks - known:
        with workspace.writing():
            file.publish(json.dumps(sorted(known | marks)).encode())


def _mark(series: Series, image: int, finding: Finding) -> str:
    """Without the folder, which may be renamed."""
    group = group_name(series.group | {"instrument": series.group["kind"] or finding.instrument})
    name = series.source(image).rpartition("/")[2]
    return f"{group} {finding.kind} {finding.what == 'stripes'} {series.found_at[image]:.0f} {name}"
