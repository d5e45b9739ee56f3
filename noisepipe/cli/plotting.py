"""`noisepipe estimate --plot`."""

import logging
from contextlib import closing
from pathlib import Path

from noisepipe.engine import plane_of
from noisepipe.errors import UsageError, explain
from noisepipe.estimators import load_method
from noisepipe.pipeline.direct import file_planes
from noisepipe.report.diagnosis import diagnosis
from noisepipe.settings import Settings

log = logging.getLogger("noisepipe")


def plot_first_plane(file: str, settings: Settings, target: Path, planes: int) -> None:
    with closing(file_planes(file, settings)) as selected:
        for plane, pixels in selected:
            results = []
            for method in map(load_method, settings.methods):
                maps = {"maps": True} if "maps" in method.option_model.model_fields else {}
                options = method.options(settings.options.get(method.name, {}) | maps)
                results.append(method.estimate(plane_of(pixels, plane.limits), options))
            parts = (Path(file).name, plane.columns["plane"], plane.columns["channel"])
            try:
                diagnosis("  ".join(filter(None, parts)), pixels, results).savefig(target)
            except (OSError, ValueError) as error:
                raise UsageError(f"{target} cannot be written: {explain(error)}") from error
            if planes > 1:
                log.info("The plot shows the first of %d planes; --channel picks another.", planes)
            return
    raise UsageError(f"{file} has no plane to plot")
