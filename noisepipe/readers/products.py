"""Sentinel-2 and Landsat Collection 2: which files are bands, and what the product says of them."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple
from xml.etree import ElementTree

from noisepipe.common.errors import SourceError, explain
from noisepipe.common.location import Location
from noisepipe.readers.image import Facts

_SAFE = re.compile(r"(?P<root>.*\.SAFE)/(?!measurement/)(?P<inner>.+)", re.IGNORECASE | re.DOTALL)
_SAFE_BAND = re.compile(
    r"IMG_DATA/(?:.*[/_])?(B\d\d|B8A)(?:[-_ ][^/]*)?\.(?:jp2|tiff?)$", re.IGNORECASE
)
_SENTINEL_BANDS = "B01 B02 B03 B04 B05 B06 B07 B08 B8A B09 B10 B11 B12".split()  # by band_id
_SENTINEL_METRES = (60, 10, 10, 10, 20, 20, 20, 10, 20, 60, 60, 20, 20)
_LANDSAT_UNITS = {"REFLECTANCE": "reflectance", "TEMPERATURE": "K", "RADIANCE": "W m-2 sr-1 um-1"}
_LANDSAT = re.compile(
    r"(?P<scene>L[COTEM](?P<mission>\d\d)_L[12]\w\w_\d{6}_(?P<day>\d{8})_\d{8}_\d\d_\w\w)_(?P<part>.+)"
)
_LANDSAT_BAND = re.compile(
    r"(?P<kind>S[RT]_)?B(?P<number>\d+(?:_VCID_\d)?)(?:[-_ ].*)?\.tiff?", re.IGNORECASE
)


_LOOSE_BAND = re.compile(r"(.*[-_ ])?(B\d\d?|B8A)([-_ ].*)?\.(?:tiff?|jp2)", re.IGNORECASE)


class Band(NamedTuple):
    product: str
    grid: str  # the same for bands whose pixels lie on each other
    name: str


def band_place(source: str) -> Band | None:
    """From the name alone."""
    if (safe := _SAFE.fullmatch(source)) and (band := _SAFE_BAND.search(safe["inner"])):
        name, folder = band[1].upper(), safe["inner"].rpartition("/")[0]
        stated = re.search(r"_(\d\d)m\.\w+$", source)
        usual = dict(zip(_SENTINEL_BANDS, _SENTINEL_METRES, strict=True)).get(name)
        return Band(safe["root"], f"{folder} {stated[1] if stated else usual}", name)
    folder, _, file = source.rpartition("/")
    if (scene := _LANDSAT.fullmatch(file)) and (band := _LANDSAT_BAND.fullmatch(scene["part"])):
        grid = "panchromatic" if band["number"] == "8" else "multispectral"
        return Band(f"{folder}/{scene['scene']}", grid, f"B{band['number']}")
    return None


def band_name(name: str, is_a_map: bool) -> str | None:
    """For a band that has left its product. On a plate B05 is a well, so the name must be the band's
    alone, or begin with a tile, or the file be a map."""
    found = _LOOSE_BAND.fullmatch(name)
    if found and (is_a_map or not (found[1] or found[3]) or re.match(r"T\d\d[A-Z]{3}_", name)):
        return found[2].upper()
    return None


def is_auxiliary(file: Location) -> bool:
    """A product's previews, masks, angles and quality bands."""
    if safe := _SAFE.fullmatch(file.url):
        return not _SAFE_BAND.search(safe["inner"])
    landsat = _LANDSAT.fullmatch(file.name)
    return bool(landsat and not _LANDSAT_BAND.fullmatch(landsat["part"]))


def metadata_files(band: Location) -> Iterator[Location]:
    """Where its product's metadata may be."""
    if safe := _SAFE.fullmatch(band.url):
        yield from (Location(safe["root"]) / f"MTD_MSI{level}.xml" for level in ("L1C", "L2A"))
    elif landsat := _LANDSAT.fullmatch(band.name):
        yield from (band.parent / f"{landsat['scene']}_MTL.{end}" for end in ("txt", "xml", "json"))


def band_facts(band: Location) -> Facts:
    if is_auxiliary(band):
        return Facts()
    content, file = b"", None
    for file in metadata_files(band):
        with suppress(FileNotFoundError):
            content = file.read()
            break
    try:
        if safe := _SAFE.fullmatch(band.url):
            return _sentinel(safe, content)
        if landsat := _LANDSAT.fullmatch(band.name):
            return _landsat(landsat, _groups(content))
    except (ValueError, LookupError, ZeroDivisionError, ElementTree.ParseError) as error:
        raise SourceError(f"its product's metadata {file} is corrupt: {explain(error)}") from error
    return Facts()


def _sentinel(safe: re.Match[str], content: bytes) -> Facts:
    name = _SAFE_BAND.findall(safe["inner"])[0].upper()
    if not content:
        return Facts(channel=name, nodata=0)
    root = ElementTree.fromstring(content)

    def first(*tags: str) -> str | None:
        return next(filter(None, (root.findtext(f".//{{*}}{tag}") for tag in tags)), None)

    special = {
        (item.findtext("{*}SPECIAL_VALUE_TEXT") or "").strip(): item.findtext(
            "{*}SPECIAL_VALUE_INDEX"
        )
        for item in root.iterfind(".//{*}Special_Values")
    }
    unity = first(
        "QUANTIFICATION_VALUE", "BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE"
    )
    number = _SENTINEL_BANDS.index(name)
    band = f"[@band_id='{number}']"
    added = float(first(f"RADIO_ADD_OFFSET{band}", f"BOA_ADD_OFFSET{band}") or 0)
    return Facts(
        channel=name,
        unit="reflectance" if unity else None,
        wavelength=first(f"Spectral_Information[@bandId='{number}']/{{*}}Wavelength/{{*}}CENTRAL"),
        instrument=first("SPACECRAFT_NAME"),
        acquired_at=first("PRODUCT_START_TIME", "DATATAKE_SENSING_START"),
        nodata=special.get("NODATA", 0),
        white_level=special.get("SATURATED"),
        black_level=0 - added,
        scale=1 / float(unity) if unity else None,
        offset=added / float(unity) if unity else None,
    )


def _groups(content: bytes) -> dict[str, dict[str, str]]:
    """An MTL file, in any of its three forms. A key may stand in several groups."""
    text = content.decode("utf-8-sig").strip()
    if text.startswith("{"):
        return json.loads(text)["LANDSAT_METADATA_FILE"]
    if text.startswith("<"):
        root = ElementTree.fromstring(content)
        return {group.tag: {item.tag: item.text or "" for item in group} for group in root}
    groups: dict[str, dict[str, str]] = {}
    group: dict[str, str] = {}
    for key, value in re.findall(r'^\s*(\w+)\s*=\s*"?(.*?)"?\s*$', text, re.MULTILINE):
        if key == "GROUP":
            group = groups.setdefault(value, {})
        else:
            group[key] = value
    return groups


def _landsat(name: re.Match[str], groups: dict[str, dict[str, str]]) -> Facts:
    band = _LANDSAT_BAND.fullmatch(name["part"])
    assert band
    number, level = band["number"], "LEVEL2" if band["kind"] else "LEVEL1"
    stated = {k: v for g, items in groups.items() if g.startswith(level) for k, v in items.items()}
    key = f"BAND_ST_B{number}" if band["kind"] == "ST_" else f"BAND_{number}"
    kind = next((kind for kind in _LANDSAT_UNITS if f"{kind}_MULT_{key}" in stated), "")
    image = groups.get("IMAGE_ATTRIBUTES", {})
    moment = f"{image.get('DATE_ACQUIRED', name['day'])}T{image.get('SCENE_CENTER_TIME', '00')}"
    return Facts(
        channel=f"B{number}",
        instrument=image.get("SPACECRAFT_ID", f"LANDSAT_{int(name['mission'])}"),
        acquired_at=moment,
        nodata=0,
        unit=_LANDSAT_UNITS.get(kind),
        white_level=stated.get(
            f"QUANTIZE_CAL_MAX_{key}", stated.get(f"QUANTIZE_CAL_MAXIMUM_{key}")
        ),
        scale=stated.get(f"{kind}_MULT_{key}"),
        offset=stated.get(f"{kind}_ADD_{key}"),
    )
