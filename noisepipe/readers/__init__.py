"""Sources as lazy arrays with metadata. These names are public: other packages add formats.

A reader is a context manager that takes a `Location` and gives a list of `Image`. A `Format`
registers it, under the entry point group `noisepipe.readers`.
"""

from noisepipe.common.errors import SourceError
from noisepipe.common.location import Location
from noisepipe.readers.image import Facts, Image
from noisepipe.readers.registry import Format, open_source

__all__ = ["Facts", "Format", "Image", "Location", "SourceError", "open_source"]
