"""What to process and how: from flags, a TOML file or Python."""

from __future__ import annotations

import hashlib
import json
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, Strict, field_validator

from noisepipe.common.errors import UsageError, explain
from noisepipe.common.textfile import read_text
from noisepipe.common.validation import Checked, validated
from noisepipe.estimators import DEFAULT_METHOD, load_method
from noisepipe.readers.axes import axes_text, parsed_axes
from noisepipe.readers.image import Facts
from noisepipe.readers.registry import MOST_PIXELS

Whole = Annotated[int, Strict()]
Number = Annotated[float, Strict(), Field(allow_inf_nan=False)]
Switch = Annotated[bool, Strict()]
SET_AXES = ("t", "z", "c")


class Selection(Checked):
    """The settings that shape a source's rows. When one changes, the source is due again."""

    channels: tuple[Whole | str, ...] = ()
    """Measure only these bands or channels, by name or by index from 0."""
    every: Whole = Field(1, ge=1)
    """Measure every nth frame of a time series or stack of pages."""
    region: tuple[Whole, Whole, Whole, Whole] | None = None
    """Measure only [x, y, width, height], in pixels of the image as stored."""
    nodata: Number | None = None
    """The value of missing pixels, in place of the file's."""
    saturation: Number | None = None
    """The value from which pixels are saturated, in place of the file's."""
    black_level: Number | None = None
    """The value of no light, in place of the file's."""
    siblings: Switch = True
    """Let `robust` cancel a plane's scene with the nearest frames, slices or bands."""
    labels: dict[str, str] = {}
    """Labels for every row. `instrument`, `channel` and `acquired_at` fill those columns too."""
    path_fields: str | None = None
    """A regular expression, searched in each source's path. Its named groups become labels."""

    @field_validator("region")
    @classmethod
    def _has_area(cls, region: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if region and (min(region[:2]) < 0 or min(region[2:]) < 1):
            raise ValueError("x and y must be 0 or more, and width and height 1 or more")
        return region

    @field_validator("labels")
    @classmethod
    def _has_a_true_date(cls, labels: dict[str, str]) -> dict[str, str]:
        if "acquired_at" in labels and not Facts.labelled(labels).acquired_at:
            raise ValueError(f"{labels['acquired_at']!r} is not a date, such as 2024-05-31T14:00")
        return labels

    @field_validator("path_fields")
    @classmethod
    def _names_a_group(cls, pattern: str | None) -> str | None:
        if pattern is not None and not _group_names(pattern):
            raise ValueError("it needs a named group, such as (?P<well>[A-H][0-9]+)")
        return pattern


def _group_names(pattern: str) -> set[str]:
    try:
        return set(re.compile(pattern).groupindex)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None


class Cluster(Checked):
    """A Dask cluster that each run starts and stops."""

    class_name: str = Field(alias="class")
    """Such as `dask_jobqueue.SLURMCluster`."""
    options: dict[str, Any] = {}
    """The class's keyword arguments."""
    scale: Whole | None = Field(None, ge=1)
    """The number of workers to ask for."""


class Settings(Selection):
    """The settings file."""

    axes: dict[str, str] = {}
    """Pattern = the axes of the sources that match, such as `"*.h5" = "y,x,c"`. The first wins."""
    sets: str | None = None
    """A regular expression, searched in each path. Its groups `t`, `z` and `c` make files one image."""
    methods: tuple[str, ...] = Field((DEFAULT_METHOD,), min_length=1)
    """The methods to run on every plane."""
    options: dict[str, dict[str, Any]] = {}
    """Each method's own options, as a table under its name."""
    include: tuple[str, ...] = ()
    """Take only sources whose name or relative path matches one of these patterns."""
    exclude: tuple[str, ...] = ()
    """Leave out the sources and folders that match one of these patterns."""
    remap: dict[str, str] = {}
    """Old root = new root, for an archive that has moved."""
    store: Switch = True
    """Keep a Zarr copy of each source."""
    chunk: Whole = Field(2048, ge=16)
    """The side of a chunk, in pixels. A plane larger than a chunk is split."""
    workers: Whole | None = Field(None, ge=1)
    """Worker processes on this machine. By default one for each core."""
    scheduler: str | None = None
    """The address of a dask.distributed scheduler."""
    cluster: Cluster | None = None
    """A Dask cluster to start, in place of `workers` or `scheduler`."""
    prefect: Switch | None = None
    """Run as a Prefect flow. By default, when a Prefect server is configured."""
    retry_failed: Switch = False
    """Read failed sources again, though they have not changed."""
    force: Switch = False
    """Measure sources again, though their rows are current."""
    settle: Number = Field(0, ge=0)
    """Leave files written in the last so many seconds for the next run."""
    timeout: Number = Field(300, gt=0)
    """Seconds without progress after which a source's decoder counts as hung."""
    max_pixels: Whole = Field(MOST_PIXELS, ge=1)
    """Refuse a source whose header declares a larger plane."""

    @field_validator("axes")
    @classmethod
    def _are_axes(cls, given: dict[str, str]) -> dict[str, str]:
        return {pattern: axes_text(parsed_axes(axes)) for pattern, axes in given.items()}

    @field_validator("sets")
    @classmethod
    def _names_an_axis(cls, pattern: str | None) -> str | None:
        if pattern is not None and _group_names(pattern).isdisjoint(SET_AXES):
            raise ValueError("it needs a group named t, z or c, such as frame_(?P<t>[0-9]+)")
        return pattern

    def selection(self, inherited: Mapping[str, Any] | None = None) -> Selection:
        earlier = {k: v for k, v in (inherited or {}).items() if k in Selection.model_fields}
        given = self.model_dump(include=set(Selection.model_fields), exclude_unset=True)
        return Selection(**earlier | given)


_WHERE_TO_RUN = ("workers", "scheduler", "cluster")


def load_settings(file: str | os.PathLike[str] | None = None, **given: Any) -> Settings:
    """The file's settings, overruled by those `given` that are not None."""
    values: dict[str, Any] = {}
    if file is not None:
        try:
            values = tomllib.loads(read_text(file))
        except tomllib.TOMLDecodeError as error:
            raise UsageError(f"{file} is not valid TOML: {explain(error)}") from None
        validated(Settings, values, str(file))
    given = {key: _as_meant(key, value) for key, value in given.items() if value is not None}
    if given.keys() & _WHERE_TO_RUN:
        values = {key: value for key, value in values.items() if key not in _WHERE_TO_RUN}
    settings = validated(Settings, _overlaid(values, given), "settings")
    chosen = [key for key in _WHERE_TO_RUN if getattr(settings, key)]
    if len(chosen) > 1:
        raise UsageError(f"settings: choose either {' or '.join(chosen)}")
    for name in (*settings.methods, *settings.options):
        load_method(name).options(settings.options.get(name, {}))
    return settings


def _as_meant(key: str, value: Any) -> Any:
    """From Python come paths, and one item in place of a list."""
    if key == "remap" and isinstance(value, Mapping):
        return dict(tuple(map(_path_as_text, pair)) for pair in value.items())
    if key in ("methods", "channels", "include", "exclude"):
        items = [value] if isinstance(value, str | int | os.PathLike) else value
        return [*map(_path_as_text, items)] if isinstance(items, list | tuple) else value
    return value


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _overlaid(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _overlaid(base[key], value) if nested else value
    return merged


def provenance(selection: Selection, options: Checked, **more: str | None) -> tuple[str, str]:
    """The `settings` and `settings_hash` columns. Defaults are left out, so that a setting added
    in a later release does not make every source due."""
    values = selection.model_dump(mode="json", exclude_defaults=True)
    values |= {key: value for key, value in more.items() if value}
    if chosen := options.model_dump(mode="json", exclude_defaults=True):
        values["options"] = chosen
    text = json.dumps(values, sort_keys=True)
    return text, hashlib.sha256(text.encode()).hexdigest()[:16]
