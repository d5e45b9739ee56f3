"""`noisepipe estimate --plot`."""

import logging
from contextlib import closing
from pathlib import Path

from noisepipe.catalog.schema import Row
from noisepipe.common.errors import UsageError, explain
from noisepipe.common.location import Location
from noisepipe.estimators import load_method
from noisepipe.measuring.direct import file_planes
from noisepipe.measuring.visits import Subject
from noisepipe.planning.settings import Settings
from noisepipe.report.diagnosis import diagnosis

log = logging.getLogger("noisepipe")


def plot_one_plane(file: str, settings: Settings, target: Path, rows: list[Row]) -> None:
    """The file's first plane that has numbers in `rows`, or else its first."""
    source = str(Location.of(file))
    own = [row for row in rows if row["source"] == source]
    by_plane = [row for row in own if not load_method(row["method"]).over_frames]
    wanted = next((row["plane"] for row in by_plane if row["sigma"]), None)
    with closing(file_planes(file, settings)) as selected:
        for subject in selected:
            plane = subject.plane
            if wanted in (None, plane.columns["plane"]):
                _draw(Path(file).name, subject, settings, target)
                break
        else:
            raise UsageError(f"{file} has no plane to plot")
    if (count := len({row["plane"] for row in own})) > 1:
        log.info("The plot shows %s, of %d planes.", plane.columns["plane"], count)


def _draw(name: str, subject: Subject, settings: Settings, target: Path) -> None:
    results = []
    for method in map(load_method, settings.methods):
        maps = {"maps": True} if "maps" in method.option_model.model_fields else {}
        options = method.options(settings.options.get(method.name, {}) | maps)
        results.append(subject.estimate(method, options))
    columns = subject.plane.columns
    title = "  ".join(filter(None, (name, columns["plane"], columns["channel"])))
    try:
        diagnosis(title, subject.pixels, results).savefig(target)
    except (OSError, ValueError) as error:
        raise UsageError(f"{target} cannot be written: {explain(error)}") from error
