"""What each dialect of TIFF states about its series."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from noisepipe.readers.exif import exif_facts
from noisepipe.readers.image import Facts, in_metres, in_nanometres
from noisepipe.readers.tiff.companions import MALFORMED

_UNCALIBRATED = 2**32 - 1  # the resolution that ImageJ writes for a size of zero
_SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
_SECONDS |= {"sec": 1, "msec": 1e-3, "us": 1e-6, "hr": 3600, "hour": 3600}


class Stated(NamedTuple):
    facts: Facts
    channels: list[Facts]
    seconds: list[float | None]
    origin: dict[str, int]
    spacing: dict[str, Any] = {}


def describe(tiff: Any) -> list[Stated]:
    """One for each series. Malformed metadata costs the facts, not the file."""
    page = tiff.pages.first
    tags = {name: page.tags.valueof(name) for name in ("Make", "Model", "DateTime")}
    exif = page.tags.valueof("ExifTag")
    plain = Stated(exif_facts(tags | (exif if isinstance(exif, dict) else {})), [], [], {})
    kind = "metaseries" if tiff.is_metaseries else tiff.series[0].kind
    with suppress(*MALFORMED):
        plain = plain._replace(facts=_from_tags(page.tags).over(plain.facts))
    with suppress(*MALFORMED):
        if kind == "ome":
            return _ome(tiff, plain.facts)
        if kind in _DIALECTS:
            stated = _DIALECTS[kind](tiff)
            plain = stated._replace(facts=stated.facts.over(plain.facts))
        elif tiff.is_fei:
            plain = plain._replace(facts=_fei(tiff.fei_metadata))
            scan = tiff.fei_metadata["Scan"]
            plain = plain._replace(spacing={"x": scan["PixelWidth"], "y": scan["PixelHeight"]})
    return [plain] * len(tiff.series)


def is_thumbnail(tiff: Any) -> bool:
    """MetaXpress saves one beside each image."""
    return bool(tiff.is_metaseries) and 'value="thumbnail image"' in tiff.pages.first.description


def _from_tags(tags: Any) -> Facts:
    """A multispectral camera's band and black level, and GDAL's nodata."""
    xmp = bytes(tags.valueof("XMP") or b"").decode(errors="replace")
    camera = dict(re.findall(r'Camera:(\w+)(?:>|=")([^<"]+)', xmp)[::-1])
    black = np.ravel(tags.valueof("BlackLevel", ())).astype(float)
    if len(black) and tags["BlackLevel"].dtype == tifffile.DATATYPE.RATIONAL:
        black = black[::2] / np.maximum(black[1::2], 1)
    return Facts(
        channel=camera.get("BandName"),
        wavelength=camera.get("CentralWavelength"),
        black_level=black.mean() if len(black) else None,
        nodata=tags.valueof("GDAL_NODATA"),
    )


def _metaseries(tiff: Any) -> Stated:
    found = tiff.metaseries_metadata
    plane, text = found["PlaneInfo"], str(found.get("Description"))
    camera = re.search(r"Acquired from (.*)", text)
    exposure = re.search(r"Exposure: ([\d.]+) (m?s)\b", text)
    facts = Facts(
        channel=plane.get("_IllumSetting_") or plane.get("image-name"),
        wavelength=plane.get("wavelength"),
        instrument=camera and camera[1],
        exposure=exposure and float(exposure[1]) * _SECONDS[exposure[2]],
    )
    unit = plane.get("spatial-calibration-state") and plane.get("spatial-calibration-units")
    spacing = {dim: in_metres(plane.get(f"spatial-calibration-{dim}"), unit) for dim in "xy"}
    return Stated(facts, [], [], {}, spacing)


def _ome(tiff: Any, general: Facts) -> list[Stated]:
    root = ElementTree.fromstring(tiff.ome_metadata)
    parts = {part.get("ID"): part for part in root.iterfind("{*}Instrument/*")}
    images = root.findall("{*}Image")
    described = []
    for index, image in enumerate(images):
        files = image.findall("{*}Pixels/{*}TiffData/{*}UUID")
        if files and not any(
            found.text == root.get("UUID") or found.get("FileName") == tiff.filename
            for found in files
        ):
            continue
        stated = _ome_image(image, parts, root.find("{*}Instrument/{*}Microscope"))
        origin = {"series": index} if len(images) > 1 else {}
        described.append(stated._replace(facts=stated.facts.over(general), origin=origin))
    if len(described) != len(tiff.series):
        raise ValueError("the images and the series do not pair up")
    return described


def _ome_image(image: Any, parts: dict[Any, Any], microscope: Any) -> Stated:
    def model(part: Any) -> str | None:
        return (
            None if part is None else " ".join(part.get(k, "") for k in ("Manufacturer", "Model"))
        )

    def seconds(plane: Any, key: str) -> float | None:
        unit = _SECONDS.get(plane.get(f"{key}Unit", "s"))
        return float(plane.get(key)) * unit if unit and plane.get(key) else None

    pixels = image.find("{*}Pixels")
    planes = pixels.findall("{*}Plane")[::-1]  # reversed, so that the first of each kind wins
    exposures = {int(plane.get("TheC")): seconds(plane, "ExposureTime") for plane in planes}
    times = {int(plane.get("TheT")): seconds(plane, "DeltaT") for plane in planes}
    channels = []
    for index, channel in enumerate(pixels.iterfind("{*}Channel")):
        found = channel.find("{*}DetectorSettings")
        detector = {} if found is None else found.attrib
        channels.append(
            Facts(
                channel=channel.get("Name"),
                gain=detector.get("Gain") or detector.get("Voltage"),
                wavelength=in_nanometres(
                    channel.get("EmissionWavelength"), channel.get("EmissionWavelengthUnit", "nm")
                ),
                exposure=exposures.get(index),
                instrument=None if model(microscope) else model(parts.get(detector.get("ID"))),
            )
        )
    bits = int(pixels.get("SignificantBits", 0)) if pixels.get("Type").startswith("uint") else 0
    facts = Facts(
        acquired_at=image.findtext("{*}AcquisitionDate"),
        instrument=model(microscope),
        white_level=2**bits - 1 if bits else None,
    )
    spacing = {
        dim: in_metres(pixels.get(key), pixels.get(f"{key}Unit", "µm"))
        for dim in "xyz"
        if (key := f"PhysicalSize{dim.upper()}") in pixels.attrib
    }
    stamps = [times.get(t) for t in range(max(times, default=-1) + 1)]
    return Stated(facts, channels, stamps, {}, spacing)


def _micro_manager(tiff: Any) -> Stated:
    summary, index = (tiff.micromanager_metadata[key] for key in ("Summary", "IndexMap"))
    first = tiff.pages.first.tags.valueof("MicroManagerMetadata") or {}
    names = summary.get("ChNames") or []
    camera = first.get("Camera") or first.get("Core-Camera")
    camera = camera.get("PropVal") if isinstance(camera, dict) else camera
    gain = first.get(f"{camera}-Gain")
    bits = int(first.get("BitDepth") or summary.get("BitDepth") or 0)
    origin = {
        dim: int(index[:, i].min())
        for i, (dim, key) in enumerate(
            (("c", "Channels"), ("z", "Slices"), ("t", "Frames"), ("series", "Positions"))
        )
        if int(summary.get(key, 1)) > 1
    }
    channels = [Facts(channel=name) for name in names[origin.get("c", 0) :]]
    if channels:  # the first page's settings hold for its own channel alone
        channels[0] = channels[0].over(
            Facts(
                exposure=float(first.get("Exposure-ms", 0)) / 1000,
                gain=gain.get("PropVal") if isinstance(gain, dict) else gain,
            )
        )
    start = str(summary.get("StartTime") or summary.get("Time") or "")
    facts = Facts(
        instrument=camera,
        white_level=2**bits - 1 if 1 < bits <= 16 else None,
        acquired_at=start.replace(" +", "+").replace(" -", "-"),
    )
    pixel = first.get("PixelSizeUm") or summary.get("PixelSize_um")
    steps = {"x": pixel, "y": pixel, "z": summary.get("z-step_um")}
    return Stated(facts, channels, [], origin, {d: in_metres(s, "µm") for d, s in steps.items()})


def _lsm(tiff: Any) -> Stated:
    found = tiff.lsm_metadata
    scan = found.get("ScanInformation", {})
    names = found.get("ChannelColors", {}).get("ColorNames", [])
    gains = [
        detector.get("DetectorGainFirst")
        for track in scan.get("Tracks", [])
        for detector in track.get("DetectionChannels", [])
        if track.get("Acquire") and detector.get("Acquire")
    ]
    gains = gains if len(gains) == len(names) else [None] * len(names)
    day = scan.get("Sample0time")  # an OLE date
    stamps = list(found.get("TimeStamps", []))
    facts = Facts(
        instrument="Zeiss LSM",
        acquired_at=datetime(1899, 12, 30) + timedelta(days=day) if day else None,
        white_level=4095 if found.get("DataType") == 2 and _is_12_bit(scan) else None,
    )
    channels = [Facts(channel=name, gain=gain) for name, gain in zip(names, gains, strict=True)]
    spacing = {dim: found.get(f"VoxelSize{dim.upper()}") for dim in "xyz"}
    return Stated(facts, channels, [stamp - stamps[0] for stamp in stamps], {}, spacing)


def _is_12_bit(scan: dict[str, Any]) -> bool:
    tracks = scan.get("Tracks", [])
    return {c.get("BitsPerSample") for t in tracks for c in t.get("DataChannels", [])} == {12}


def _imagej(tiff: Any) -> Stated:
    found = tiff.imagej_metadata
    step = float(found.get("finterval", 0)) * _SECONDS.get(found.get("tunit", "s"), 0)
    # ImageJ keeps signed 16-bit images shifted by 32768, and says so in its calibration.
    linear = found.get("cf") == 0
    facts = Facts(scale=found.get("c1"), offset=found.get("c0")) if linear else Facts()
    seconds: list[Any] = [t * step for t in range(found.get("frames", 0))] if step else []
    tags, steps = tiff.pages.first.tags, {"z": found.get("spacing")}
    for dim in "xy":
        pixels, units = tags.valueof(f"{dim.upper()}Resolution", (0, 0))
        steps[dim] = units / pixels if 0 < pixels < _UNCALIBRATED else None
    unit = str(found.get("unit"))
    spacing = {d: in_metres(size, found.get(f"{d}unit", unit)) for d, size in steps.items()}
    return Stated(facts, [], seconds, {}, spacing)


def _fei(found: dict[str, Any]) -> Facts:
    moment = datetime.strptime("{Date} {Time}".format(**found["User"]), "%m/%d/%Y %I:%M:%S %p")
    return Facts(
        instrument=found["System"].get("SystemType"),
        channel=found.get("Detectors", {}).get("Name"),
        acquired_at=moment,
    )


_DIALECTS = {"mmstack": _micro_manager, "lsm": _lsm, "imagej": _imagej, "metaseries": _metaseries}
