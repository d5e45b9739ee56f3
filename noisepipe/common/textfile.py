"""Text files as editors and spreadsheets save them."""

import codecs
import logging
import os
from pathlib import Path

from noisepipe.common.errors import UsageError, explain
from noisepipe.common.text import printable

log = logging.getLogger("noisepipe")


def read_text(file: str | os.PathLike[str]) -> str:
    """UTF-8 or UTF-16, else Windows-1252, with any line ends."""
    try:
        content = Path(file).read_bytes()
    except OSError as error:
        raise UsageError(f"{file} cannot be read: {explain(error)}") from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8: reading it as Windows-1252.", printable(str(file)))
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
