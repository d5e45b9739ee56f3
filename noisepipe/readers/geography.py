"""Where on Earth an image lies."""

from contextlib import suppress
from math import hypot, isfinite

from noisepipe.readers.image import Image


def placed(image: Image, crs: str, transform: tuple[float, ...] | None) -> Image:
    """With the bounds and the pixel size that follow from them."""
    image = image.model_copy(update={"crs": crs, "transform": transform})
    if not (crs and transform):
        return image
    import rasterio
    from rasterio.warp import transform_bounds

    a, b, c, d, e, f = transform
    corners = [(x, y) for x in (0, image.sizes["x"]) for y in (0, image.sizes["y"])]
    across, up = ([p * x + q * y + r for x, y in corners] for p, q, r in ((a, b, c), (d, e, f)))
    with suppress(Exception):  # an engineering system, or corners beyond the globe
        system = rasterio.CRS.from_wkt(crs)
        if system.is_projected:
            metres = system.linear_units_factor[1]
            image.spacing = {"x": hypot(a, d) * metres, "y": hypot(b, e) * metres}
        bounds = transform_bounds(system, "EPSG:4326", min(across), min(up), max(across), max(up))
        image.bbox = bounds if all(map(isfinite, bounds)) else None
    return image
