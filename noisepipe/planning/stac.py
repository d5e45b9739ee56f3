"""A static STAC catalog, collection, item or item collection, as its items' assets."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from noisepipe.common.errors import SourceError, explain
from noisepipe.common.location import Location
from noisepipe.planning.jobs import Place
from noisepipe.readers.image import Facts

_PREVIEWS = {"thumbnail", "overview", "visual", "metadata", "graphic"}
_NOT_LIGHT = re.compile(
    r"(^|[^a-z])(thumbnail|preview|overview|visual|masks?|qa|quality|scl|aot|wvp|cloud|snow|"
    r"saturation|azimuth|zenith|elevation|angle|[sv][az]a)($|[^a-z])"
)


class Asset(NamedTuple):
    location: Location
    place: Place | None = None  # None for one that holds no sensor values
    problem: SourceError | None = None  # of a link that cannot be followed


def is_stac(file: Location) -> bool:
    try:
        stated = json.loads(file.read())
        return "stac_version" in stated or "stac_version" in stated["features"][0]
    except (ValueError, LookupError, TypeError):
        return False


def assets(file: Location, seen: set[Location] | None = None) -> Iterator[Asset]:
    """A file at a time, so that memory does not grow with the catalog."""
    import pystac

    seen = set() if seen is None else seen
    if file in seen:
        return
    found: list[Asset] = []
    links: list[Location] = []
    try:
        stated = json.loads(file.read())
        if stated.get("type") == "FeatureCollection":
            for item in pystac.ItemCollection.from_dict(stated, preserve_dict=False):
                start = _absolute(item.get_self_href() or file.url, file)
                found += _of_item(item, start, f"{file}#{item.id}")
        elif stated.get("type") == "Feature":
            found += _of_item(pystac.Item.from_dict(stated, migrate=False), file, str(file))
        else:
            seen.add(file)
            kind = pystac.Collection if stated.get("type") == "Collection" else pystac.Catalog
            catalog = kind.from_dict(stated)
            links = [_absolute(k.href, file) for k in catalog.links if k.rel in ("child", "item")]
    except Exception as error:
        cause = SourceError(f"it cannot be read as STAC: {explain(error)}", retry=True)
        found = [Asset(file, problem=cause)]
    yield from found
    for link in links:
        yield from assets(link, seen)


def _absolute(href: str, start: Location) -> Location:
    from pystac.utils import make_absolute_href

    return Location.of(make_absolute_href(href, start.url))


def _of_item(item: Any, start: Location, name: str) -> Iterator[Asset]:
    for number, (key, asset) in enumerate(item.assets.items()):
        stated = item.properties | asset.to_dict()
        location, bands = _absolute(asset.href, start), _bands(stated)
        if not _is_light(key, stated, bands):
            yield Asset(location)
            continue
        general = Facts(
            instrument=stated.get("platform"),
            acquired_at=stated.get("datetime") or stated.get("start_datetime"),
        )
        channels = [_facts(stated | band).over(general) for band in bands or [{"name": key}]]
        described = [facts.model_dump(mode="json", exclude_none=True) for facts in channels]
        grid = stated.get("proj:shape") or stated.get("gsd")
        keys = {"grid": str(grid), "c": f"{round(channels[0].wavelength or 0)} {number}"}
        yield Asset(location, Place(name, "stac", keys, json.dumps(described)))


def _bands(stated: dict[str, Any]) -> list[dict[str, Any]]:
    """1.1 has one list, and 1.0 one for each extension, with no prefix within it."""
    if "bands" in stated:
        return stated["bands"]
    lists = {prefix: stated.get(f"{prefix}:bands", []) for prefix in ("eo", "raster")}
    merged: list[dict[str, Any]] = [{} for _ in range(max(map(len, lists.values())))]
    for prefix, bands in lists.items():
        for own, band in zip(merged, bands, strict=False):
            own |= band | {f"{prefix}:{key}": value for key, value in band.items()}
    return merged


def _is_light(key: str, stated: dict[str, Any], bands: list[dict[str, Any]]) -> bool:
    roles = {role.lower() for role in stated.get("roles") or ()}
    has_classes = any(name.startswith("classification:") for of in (stated, *bands) for name in of)
    is_named_so = any(_NOT_LIGHT.search(word) for word in (key.lower(), *roles))
    return not (has_classes or is_named_so or (roles & _PREVIEWS and "data" not in roles))


def _facts(band: dict[str, Any]) -> Facts:
    micrometres = band.get("eo:center_wavelength")
    return Facts(
        channel=band.get("name") or band.get("eo:common_name"),
        wavelength=micrometres and 1000 * micrometres,
        nodata=band.get("nodata"),
        scale=band.get("raster:scale"),
        offset=band.get("raster:offset"),
        unit=band.get("unit"),
    )
