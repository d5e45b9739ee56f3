"""Whether a page's codec has changed its values."""

import struct
from typing import Any

_JPEG, _JPEG_2000 = {6, 7, 33007, 34892}, {33003, 33004, 33005, 34712}
_WEBP, _LERC = {34927, 50001}, 34887
_UNTOLD = {22610, 34934, 50002, 52546}  # JPEG XR and XL: no simple mark says that they are exact


def is_lossy(page: Any) -> bool:
    if page.compression not in {*_JPEG, *_JPEG_2000, *_WEBP, _LERC}:
        return page.compression in _UNTOLD
    file = page.parent.filehandle
    file.seek(page.dataoffsets[0])
    head = file.read(page.databytecounts[0] if page.compression == _LERC else 1024)
    if page.compression in _JPEG:
        return b"\xff\xc3" not in head.partition(b"\xff\xda")[0]  # SOF3 is lossless JPEG
    if page.compression in _WEBP:
        return b"VP8L" not in head[:64]
    if page.compression == _LERC:  # whole numbers are exact within half a step
        return _lerc_error(head) > (0 if page.dtype.kind == "f" else 0.5)
    coding = head.find(b"\xff\x52")
    return coding < 0 or head[coding + 13] == 0  # COD: 0 is the irreversible 9-7 wavelet


def _lerc_error(blob: bytes) -> float:
    """The header's greatest error. Each version has put more fields before it."""
    if not blob.startswith(b"Lerc2 "):
        import imagecodecs

        is_zstd = blob.startswith(b"\x28\xb5\x2f\xfd")
        blob = bytes((imagecodecs.zstd_decode if is_zstd else imagecodecs.zlib_decode)(blob))
    (version,) = struct.unpack_from("<i", blob, 6)
    fields = 7 + (version >= 3) + (version >= 4) + 2 * (version >= 6)
    return struct.unpack_from("<d", blob, 6 + 4 * fields)[0]
