"""The catalog's one table. schemas/catalog-vN.json is generated from it."""

from typing import Any, NamedTuple

Row = dict[str, Any]
VIEWS = ("noise", "history", "curves", "failures", "runs", "profiles", "passed_over")


class Column(NamedTuple):
    name: str
    type: str  # as DuckDB names it
    meaning: str
    since: int = 1  # the workspace format that brought it; it is null in older files


_TEXT, _WHOLE, _NUMBER = "VARCHAR", "BIGINT", "DOUBLE"
_TIME = "TIMESTAMP WITH TIME ZONE"
BOX_SIDES = ("xmin", "ymin", "xmax", "ymax")
BOX = f"STRUCT({', '.join(f'{side} DOUBLE' for side in BOX_SIDES)})"

COLUMNS = (
    Column("source", _TEXT, "the absolute path or URL"),
    Column("path", _TEXT, "the same, relative to the SOURCE that found it"),
    Column("image_set", _TEXT, "the set's name; null for a source on its own", since=2),
    Column(
        "plane",
        _TEXT,
        "such as `series=1,t=4,c=0`; empty for a lone plane; null for a failed source",
    ),
    Column("series", _WHOLE, "the image, scene or position within the source"),
    Column("t", _WHOLE, "the index in time"),
    Column("z", _WHOLE, "the index in depth"),
    Column("c", _WHOLE, "the index of the channel, band or mosaic colour"),
    Column("channel", _TEXT, "the channel's, band's or variable's name"),
    Column("method", _TEXT, "the method's name"),
    Column("status", _TEXT, "`ok`, `suspect` (read the flags), `skipped` or `failed`"),
    Column("a", _NUMBER, "variance = a·x + b, in stored values"),
    Column("b", _NUMBER, "negative above a pedestal"),
    Column("level", _NUMBER, "the median level of the usable pixels"),
    Column("sigma", _NUMBER, "the noise standard deviation at `level`"),
    Column(
        "sigma_low", _NUMBER, "the 95% interval's lower end; 0 for only an upper bound", since=2
    ),
    Column("sigma_high", _NUMBER, "its upper end; the interval may be lopsided", since=2),
    Column("a_error", _NUMBER, "the standard uncertainty of `a`"),
    Column("b_error", _NUMBER, "the standard uncertainty of `b`"),
    Column("sigma_error", _NUMBER, "the standard uncertainty of `sigma`"),
    Column("snr", _NUMBER, "(`level` − `black_level`) / `sigma`", since=2),
    Column("snr_error", _NUMBER, "its standard uncertainty", since=2),
    Column("electrons_per_count", _NUMBER, "the conversion gain, 1 / `a`", since=2),
    Column("electrons_per_count_error", _NUMBER, "its standard uncertainty", since=2),
    Column("read_noise", _NUMBER, "σ at the black level, in electrons, without rounding", since=2),
    Column("read_noise_error", _NUMBER, "its standard uncertainty", since=2),
    Column("flags", "VARCHAR[]", "short fixed words"),
    Column("message", _TEXT, "the flags in sentences, or why the row has no numbers"),
    Column("curve_level", "DOUBLE[]", "the noise curve's levels"),
    Column("curve_sigma", "DOUBLE[]", "the standard deviation at each"),
    Column("curve_count", "BIGINT[]", "the blocks or pixels behind each"),
    Column("diagnostics", "MAP(VARCHAR, DOUBLE)", "the method's own named numbers"),
    Column("height", _WHOLE, "the plane's rows, as stored"),
    Column("width", _WHOLE, "the plane's columns, as stored"),
    Column("dtype", _TEXT, "the stored values' type"),
    Column("black_level", _NUMBER, "the stored value of no light"),
    Column("white_level", _NUMBER, "the stored value of saturation"),
    Column("nodata", _NUMBER, "the stored value of a missing pixel"),
    Column("scale", _NUMBER, "physical value = stored value · scale + offset"),
    Column("offset", _NUMBER, "see `scale`; quote the name in SQL"),
    Column("unit", _TEXT, "that of the physical value", since=2),
    Column("wavelength", _NUMBER, "the band's centre or the emission's, in nanometres", since=2),
    Column("pixel_size", _NUMBER, "along x, in metres", since=2),
    Column("bbox", BOX, "the bounds in degrees; null without georeference", since=2),
    Column("gain", _NUMBER, "the gain that the file states, in the file's own unit"),
    Column("iso", _NUMBER, "the ISO speed"),
    Column("exposure", _NUMBER, "in seconds"),
    Column("stated_a", _NUMBER, "`a` by the file's own noise profile or gain"),
    Column("stated_b", _NUMBER, "`b` by the file's own noise profile"),
    Column("instrument", _TEXT, "the camera, microscope or satellite"),
    Column("labels", "MAP(VARCHAR, VARCHAR)", "your own fields, and a plate's well"),
    Column("acquired_at", _TIME, "UTC; a time without a zone is taken as UTC"),
    Column("found_at", _TIME, "when the run that first measured this content began", since=2),
    Column("processed_at", _TIME, "UTC"),
    Column("missing_since", _TIME, "when a run first found the source gone", since=2),
    Column(
        "store", _TEXT, "the source's Zarr group, relative to the workspace; null without a copy"
    ),
    Column("maps_store", _TEXT, "the Zarr group of the row's maps, where they were asked for"),
    Column("method_version", _WHOLE, "rises when a method's results change"),
    Column("settings", _TEXT, "the settings that differ from the defaults, as JSON"),
    Column("settings_hash", _TEXT, "a digest of `settings`"),
    Column(
        "set_state",
        _TEXT,
        "the source's place in its set, and a digest of the members used",
        since=2,
    ),
    Column(
        "fingerprint",
        _TEXT,
        "its `signs` when this content was first seen, and its reader's version",
    ),
    Column("signs", _TEXT, "the source's size, times and inode, or ETag, as last seen", since=2),
    Column("digest", _TEXT, "of the source's content", since=2),
    Column("run", _TEXT, "the run that wrote the row"),
    Column(
        "attempt", _WHOLE, "rises with each attempt at a source and method; the highest is current"
    ),
    Column("seconds", _NUMBER, "the time that the estimate took"),
)

_OWN_TO_PROFILES = (
    Column("level_min", _NUMBER, "the lowest level of its images"),
    Column("level_max", _NUMBER, "the highest"),
    Column("images", _WHOLE, "the sources that were pooled"),
    Column("planes", _WHOLE, "their planes"),
    Column("first_at", _TIME, "when the first was acquired"),
    Column("last_at", _TIME, "and the last"),
)
PROFILE_COLUMNS = tuple(
    next(column for column in (*COLUMNS, *_OWN_TO_PROFILES) if column.name == name)
    for name in """instrument channel gain iso method a b a_error b_error level_min level_max images
    planes first_at last_at status level sigma sigma_low sigma_high sigma_error snr snr_error
    electrons_per_count electrons_per_count_error read_noise read_noise_error flags message dtype
    black_level scale offset unit wavelength pixel_size""".split()
)

PASSED_COLUMNS = (
    Column("source", _TEXT, "the file or folder"),
    Column("reason", _TEXT, "why it was not read"),
    Column("seen_at", _TIME, "UTC"),
)

RUN_COLUMNS = (
    Column("run", _TEXT, "the run's name"),
    Column("command", _TEXT, "`run` or `reprocess`"),
    Column(
        "state",
        _TEXT,
        "`finished`, `stopped` by an error or Ctrl-C, or `started`: running or killed",
    ),
    Column("started_at", _TIME, "UTC"),
    Column("seconds", _NUMBER, "how long it took"),
    Column("version", _TEXT, "noisepipe's version"),
    Column("sources", _WHOLE, "sources that it measured or failed on"),
    Column("failed", _WHOLE, "those that failed"),
    Column("unchanged", _WHOLE, "sources whose rows were current"),
    Column("rows", _WHOLE, "rows that it committed"),
)
