"""Which rows are known to be of one detector in one mode, in SQL."""

from typing import Any

Row = dict[str, Any]

# Planes that differ only along these axes are of one detector.
_SAME_DETECTOR = r"(^|,)(series|t|z|frame\d*|tile|angle|position)=\d+"
_FOLDER = """CASE WHEN NOT suffix(source, path) THEN regexp_replace(source, '/[^/]*$', '')
    WHEN contains(path, '/') THEN left(source, length(source) - length(path) + instr(path, '/') - 1)
    ELSE left(source, length(source) - length(path) - 1) END"""
_FORMAT = r"""replace(replace(lower(regexp_extract(source, '\.([^./]*)$', 1)), 'tiff', 'tif'),
    'jpeg', 'jpg')"""

KEY = {
    "instrument": "instrument",
    "channel": f"""CASE WHEN channel IS NULL OR contains(plane, ',') THEN nullif(concat_ws(' ',
        channel, nullif(trim(regexp_replace(regexp_replace(plane, '{_SAME_DETECTOR}', '', 'g'),
        if(channel IS NULL, '^$', '(^|,)c=\\d+'), ''), ','), '')), '') ELSE channel END""",
    "gain": "gain",
    "iso": "iso",
    "method": "method",
    "dtype": "dtype",
    "unit": "unit",
    # A product may hold one band on several grids. Under a microscope it is just the objective.
    "grid": "if(bbox IS NULL, NULL, round(2 * log2(nullif(pixel_size, 0))))",
    "folder": f"if(instrument IS NULL, {_FOLDER}, NULL)",
    "kind": f"""if(instrument IS NULL,
        concat_ws(' ', nullif({_FORMAT}, ''), dtype, width || '×' || height), NULL)""",
}
GROUPING = f"hash({', '.join(KEY.values())})"

# These say that the interval is wide, which pooling allows for, or what the noise is like.
_HARMLESS = """correlated heavy_tails narrow_range axes_assumed textured few_blocks uncertain uneven
    mosaic nonlinear clipped""".split()
_WITHOUT_INTERVAL = _HARMLESS[:4]
_WIDE = ["textured", "few_blocks", "heavy_tails"]
OF_USE = f"""sigma > 0 AND (status = 'ok' OR CASE
    WHEN sigma_high IS NULL THEN sigma_low IS NULL AND list_has_all({_WITHOUT_INTERVAL}, flags)
    WHEN 'clipped' IN flags AND NOT (list_has_any({_WIDE}, flags)
        AND coalesce(diagnostics['clipped_fraction'], 0) < 0.9) THEN false
    ELSE list_has_all({_HARMLESS}, flags) END)"""


def name_the_unnamed(groups: list[Row]) -> None:
    """By as much of the folder's path as tells it from the others."""
    folders = {group["folder"] for group in groups if group["folder"] is not None}
    depth = 1
    while len({_end(folder, depth) for folder in folders}) < len(folders):
        depth += 1
    for group in groups:
        if group["folder"] is not None:
            group["instrument"] = f"unnamed: {_end(group['folder'], depth)}/ {group['kind']}"


def _end(folder: str, depth: int) -> str:
    return "/".join(folder.split("/")[-depth:])


def group_name(group: Row) -> str:
    parts = [group["instrument"], group["channel"]]
    parts += [
        f"{word} {group[key]:g}"
        for key, word in (("gain", "gain"), ("iso", "ISO"))
        if group[key] is not None
    ]
    return f"{', '.join(filter(None, parts))} ({group['method']})"
