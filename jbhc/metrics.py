"""Measurements of a reconstructed image. Cupping, unevenness, streaks and error are in per cent."""

import numpy as np
from scipy import ndimage

from jbhc._segmentation.levels import find_materials
from jbhc._segmentation.shares import material_shares, otsu
from jbhc._util.arrays import HostImage, HostMask, ImageLike
from jbhc._util.errors import InputError

__all__ = [
    "body",
    "cupping",
    "figures",
    "hounsfield",
    "regions",
    "relative_square_error",
    "signal_to_noise",
    "streaks",
    "unevenness",
]


def _scale(image: HostImage | HostMask) -> float:
    """A length in pixels that is wider than an edge and than noise."""
    return max(1.0, image.shape[-1] / 200)


def _interior(region: HostMask) -> HostMask:
    return ndimage.distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1] > max(2, 1.5 * _scale(region))


def _smoothed_within(image: ImageLike, region: HostMask) -> HostImage:
    """The region's values, smoothed without mixing in anything from outside it."""
    total, weight = (ndimage.gaussian_filter(np.asarray(v, float) * region, _scale(region)) for v in (image, 1))
    return total[region] / weight[region]


def body(image: ImageLike) -> HostMask:
    """The pixels that are brighter than air, by Otsu's threshold."""
    smooth = ndimage.gaussian_filter(np.asarray(image), 1)
    return smooth > otsu(smooth.ravel())


def regions(image: HostImage) -> tuple[HostMask, HostMask]:
    """The pixels of the material that covers the most area, and those of any material."""
    if not np.any(image > 0):
        return np.zeros(image.shape, bool), np.zeros(image.shape, bool)
    levels, areas = find_materials(image, corrected=True)
    shares = material_shares(ndimage.gaussian_filter(image, 1), levels)
    return shares[areas.argmax()] > 0.5, shares.sum(0) > 0.5


def cupping(image: ImageLike, region: HostMask | None = None) -> float:
    """100 (rim - core) / rim in a region of one material, by default `body(image)`. NaN if it is too thin.

    By depth below the outline, and away from every edge, the rim is the outer 15% and the core the inner half.
    """
    region = body(image) if region is None else region
    inside = _interior(region)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(region))[inside]
    if not depth.size or np.ptp(depth) == 0:
        return np.nan
    values, depth = np.asarray(image)[inside], (depth - depth.min()) / np.ptp(depth)
    return float(100 * (1 - values[depth > 0.5].mean() / values[depth < 0.15].mean()))


def unevenness(image: ImageLike, region: HostMask | None = None) -> float:
    """The standard deviation of the smoothed image inside a region of one material, over its mean."""
    inside = _interior(body(image) if region is None else region)
    if not inside.any():
        return np.nan
    values = _smoothed_within(image, inside)
    return float(100 * values.std() / values.mean())


def streaks(image: ImageLike, solid: HostMask | None = None) -> float:
    """The root mean square of the smoothed image in the air around `solid`, over the mean of `solid`."""
    solid = body(image) if solid is None else solid
    air = _interior(~solid & (np.asarray(image) != 0))
    if not air.any() or not solid.any():
        return np.nan
    return float(100 * np.sqrt(np.mean(_smoothed_within(image, air) ** 2)) / np.asarray(image)[solid].mean())


def figures(image: ImageLike, main: HostMask, solid: HostMask) -> dict[str, float]:
    """Cupping, unevenness and streaks in the given `regions`."""
    return {"cupping": cupping(image, main), "unevenness": unevenness(image, main), "streaks": streaks(image, solid)}


def relative_square_error(image: ImageLike, truth: ImageLike) -> float:
    """Gu and Dogandzic's RSE: the squared error that is left after the best scaling, over the truth's."""
    estimate, exact = np.asarray(image, float).ravel(), np.asarray(truth, float).ravel()
    return float(100 * (1 - np.dot(estimate, exact) ** 2 / (np.dot(estimate, estimate) * np.dot(exact, exact))))


def signal_to_noise(image: ImageLike, centre: tuple[int, ...]) -> float:
    """Lifton's SNR: mean over standard deviation in the 5 pixels a side around an index of a plane or volume."""
    values = np.asarray(image)
    if len(centre) != values.ndim or not all(2 <= at < size - 2 for at, size in zip(centre, values.shape, strict=True)):
        raise InputError(f"The 5 pixels a side around {centre} do not lie inside an image of {values.shape}.")
    patch = values[tuple(slice(at - 2, at + 3) for at in centre)]
    return float(patch.mean() / patch.std(ddof=1))


def hounsfield(image: ImageLike, water: float) -> HostImage:
    """1000 (image / water - 1), given the attenuation of water in the image's unit."""
    if not 0 < water < np.inf:
        raise InputError(f"The attenuation of water is {water}; give a positive one in 1/mm.")
    return 1000 * (np.asarray(image) / water - 1)
