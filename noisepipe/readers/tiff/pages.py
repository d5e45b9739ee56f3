"""What a TIFF's pages stand for, where tifffile gives only a row of them."""

import re
from contextlib import suppress
from itertools import pairwise, product
from typing import Any

import tifffile

from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.readers.axes import axes_text, with_axes
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.local import local_path

_MOST_COLOURS, _THINNEST = 4, 16
_NDTIFF_AXES = {"time": "t", "channel": "c", "position": "series"}


def arranged(image: Image, tiff: Any, source: Location) -> Image:
    if image.dims[-2:] != ("y", "x") or len(image.dims) < 3:
        return image
    if tiff.is_scanimage:
        return _scanimage(image, str(tiff.pages.first.software))
    if image.dims[0] != "frame" or len(image.dims) > 3:
        return image
    if tiff.is_micromanager and (index := source.parent / "NDTiff.index").exists():
        return _ndtiff(image, index, source.name)
    pages, rows, columns = image.sizes.values()
    if 1 < columns <= _MOST_COLOURS and min(pages, rows) >= _THINNEST:
        return _as(image, dict.fromkeys("yxc"))
    return image


def _as(image: Image, axes: dict[str, Any], **more: Any) -> Image:
    """If the pages do not add up, they stay as they are, in doubt."""
    try:
        (named,) = with_axes([image], axes_text(axes))
    except SourceError:
        sentence = f"Its pages do not make up the axes {axes_text(axes)} that its header gives."
        return image.model_copy(update={"assumed": sentence, "is_doubtful": True})
    return named.model_copy(update={"named_axes": ""} | more)


def _scanimage(image: Image, header: str) -> Image:
    """Channels run fastest, then a slice's frames, then slices, and then volumes."""
    stated = dict(re.findall(r"^SI\.(\S+) = (.*)$", header, re.MULTILINE))

    def numbers(*keys: str) -> list[int]:
        text = next((stated[key] for key in keys if key in stated), "")
        return [int(float(number)) for number in re.findall(r"\d+\.?\d*", text)]

    if not (saved := numbers("hChannels.channelSave")):
        return image
    slices = [*numbers("hStackManager.actualNumSlices", "hStackManager.numSlices"), 1][0]
    repeats = [*numbers("hStackManager.framesPerSlice"), 1][0]
    is_fast = stated.get("hFastZ.enable") == "true"
    inner = {}
    if slices > 1 and stated.get("hStackManager.enable") != "false":
        repeats = max(repeats // [*numbers("hScan2D.logAverageFactor"), 1][0], 1)
        inner = {"z": slices, "frame": repeats}
        if is_fast and repeats == 1:  # frames taken while the focus flies back are saved too
            inner["z"] = [*numbers("hStackManager.numFramesPerVolumeWithFlyback"), slices][0]
    inner = {dim: size for dim, size in (inner | {"c": len(saved)}).items() if size > 1}
    gains = dict(enumerate(numbers("hPmts.gains"), 1))
    channels = [Facts(channel=f"Channel {n}", gain=gains.get(n)) for n in saved]
    return _as(image, {"t": None, **inner, "y": None, "x": None}, channels=channels)


def _ndtiff(image: Image, index: Location, name: str) -> Image:
    """The index gives each page's coordinates, in the order of writing."""
    with suppress(ValueError), local_path(index) as path:
        pages = [entry[0] for entry in tifffile.read_ndtiff_index(path) if entry[1] == name]
        values = {key: list(dict.fromkeys(page.get(key) for page in pages)) for key in pages[0]}

        def changes(key: str) -> int:
            return sum(a.get(key) != b.get(key) for a, b in pairwise(pages))

        keys = sorted(values, key=changes)
        if [tuple(map(page.get, keys)) for page in pages] == list(
            product(*(values[k] for k in keys))
        ):
            names = {key: _NDTIFF_AXES.get(key, re.sub(r"\W", "_", key.lower())) for key in keys}
            axes: dict[str, Any] = {names[key]: len(values[key]) for key in keys}
            channels = [Facts(channel=channel) for channel in values.get("channel", ())]
            return _as(image, axes | {"y": None, "x": None}, channels=channels)
    sentence = "The pages of this NDTiff file make no regular grid, and are taken as frames."
    return image.model_copy(update={"assumed": sentence, "is_doubtful": True})
