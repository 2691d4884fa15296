"""Measurements of a reconstructed image.

With no truth at hand, `regions` finds where to measure, and `cupping`, `unevenness` (non-uniformity) and `streaks`
measure the artifacts there; `figures` gives all three, as a report does. `relative_square_error` compares an image with
the truth. These metrics are in per cent, so they do not depend on the image's unit.

Under `jit`, `grad` or `vmap` a metric is a JAX function of the image, and its masks are constants. They are found on
the host, so under `jit` and `vmap` they must be given.

A new metric is a function here, from an image and perhaps a region to a float.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.signal import convolve2d
from scipy import ndimage

from jbhc._segmentation.segmentation import reduced_image, segment
from jbhc._segmentation.shares import eroded, filled, material_shares, otsu
from jbhc._util.arrays import ImageLike, NumpyImage, NumpyMask
from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced, numpy_for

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

# An image is blurred by one part in so many of its width: more than an edge or noise spans, and less than an artifact.
_BLURS_ACROSS = 200
# What is left out at a region's edge, in blurs and at least in pixels. More would lose the rim, where cupping peaks.
_MARGIN_BLURS = 1.5
_LEAST_MARGIN = 2
# Shares of the greatest depth. They define `cupping`; a thinner rim would read more of it, and more noise.
_RIM_DEPTH = 0.15
_CORE_DEPTH = 0.5
_LEAST_HOST = 0.1  # of all matter's sum of greys; a wide haze in the air holds less
_SNR_REACH = 2  # pixels on each side of the centre, for the 5 a side of Lifton (2017)


def body(image: ImageLike) -> NumpyMask:
    """The pixels that are brighter than air, by Otsu's threshold.

    Args:
        image: (y, x) or (slice, y, x). If it shows several materials, the threshold may fall between two of them;
            use `regions` then.

    Returns:
        A mask of the image's shape.
    """
    smooth = ndimage.gaussian_filter(_on_host(image), 1)
    return smooth > otsu(smooth.ravel())


def regions(image: NumpyImage) -> tuple[NumpyMask, NumpyMask]:
    """Where to measure a corrected image that may show several materials.

    Args:
        image: (y, x) or (slice, y, x), with air at zero.

    Returns:
        Two masks of the image's shape: the host, and all matter. The host is the material that covers the most area,
        among those that hold a tenth of the image's sum. Both are empty if no pixel is positive.

    Raises:
        InputError: If some pixel is positive, but once smoothed nothing is brighter than air.
    """
    image = _on_host(image)
    if not np.any(image > 0):
        return np.zeros(image.shape, bool), np.zeros(image.shape, bool)
    levels, areas = segment(reduced_image(np.asarray(image, np.float32))).materials
    if not levels.size:
        raise InputError("The reconstruction shows nothing brighter than air; check the scan's geometry.")
    shares = material_shares(ndimage.gaussian_filter(image, 1), levels)
    masses = levels * areas
    host = shares[np.argmax(areas * (masses >= _LEAST_HOST * masses.sum()))] > 0.5
    solid = shares.sum(0) > 0.5
    return host, solid


def cupping(image: ImageLike, region: NumpyMask | None = None) -> float:
    """How much darker a material's core is than its rim: 100 (rim - core) / rim.

    By depth below the outline, and away from every edge, the rim is the outer 15% and the core the inner half.

    Args:
        image: A plane, (y, x).
        region: A mask of one material, (y, x); `body(image)` by default.

    Returns:
        Per cent, which is negative if the image is overcorrected. NaN if the region is too thin.

    Raises:
        InputError: If the image is not a plane.

    Example:
        >>> import numpy as np
        >>> from jbhc import metrics
        >>> radius = np.hypot(*np.mgrid[-1:1:64j, -1:1:64j])
        >>> disc = np.where(radius < 0.9, 1.0, 0.0)
        >>> metrics.cupping(disc)
        0.0
        >>> round(metrics.cupping(np.where(radius < 0.6, 0.8, disc)))
        20
    """
    region = body(image) if region is None else region
    inside = _interior(region)
    depth = ndimage.distance_transform_edt(filled(region))[inside]
    if not depth.size or np.ptp(depth) == 0:
        return np.nan
    relative_depth = (depth - depth.min()) / np.ptp(depth)
    values = numpy_for(image).asarray(image)[inside]
    core = values[relative_depth > _CORE_DEPTH].mean()
    rim = values[relative_depth < _RIM_DEPTH].mean()
    return _number(100 * (1 - core / rim))


def unevenness(image: ImageLike, region: NumpyMask | None = None) -> float:
    """The non-uniformity of a material: the standard deviation of the smoothed image inside it, over its mean.

    Args:
        image: A plane, (y, x).
        region: A mask of one material, (y, x); `body(image)` by default.

    Returns:
        Per cent. NaN if the region is too thin.

    Raises:
        InputError: If the image is not a plane.
    """
    region = body(image) if region is None else region
    inside = _interior(region)
    if not inside.any():
        return np.nan
    values = _smoothed_within(image, inside)
    return _number(100 * values.std() / values.mean())


def streaks(image: ImageLike, solid: NumpyMask | None = None) -> float:
    """The root mean square of the smoothed image in the air, over the mean of the part.

    Args:
        image: A plane, (y, x). Pixels that are exactly 0 are taken to lie outside the field of view, and left out.
        solid: A mask of all matter, (y, x); `body(image)` by default.

    Returns:
        Per cent. NaN if there is no air, or no matter.

    Raises:
        InputError: If the image is not a plane.
    """
    solid = body(image) if solid is None else solid
    values = numpy_for(image).asarray(image)
    air = _interior(~solid)
    if not is_traced(values):
        air &= _interior(values != 0)
    if not air.any() or not solid.any():
        return np.nan
    if is_traced(values):
        air = air & _traced_interior(values != 0)
        mean_square = jnp.sum(_traced_smoothing(values, air) ** 2) / air.sum()
    else:
        mean_square = np.mean(_smoothed_within(values, air) ** 2)
    root_mean_square = mean_square**0.5
    return _number(100 * root_mean_square / values[solid].mean())


def figures(image: ImageLike, main: NumpyMask, solid: NumpyMask) -> dict[str, float]:
    """The three metrics of artifacts, in the masks that `regions` gives.

    Args:
        image: A plane, (y, x).
        main: A mask of the host, (y, x).
        solid: A mask of all matter, (y, x).

    Returns:
        "cupping", "unevenness" and "streaks", in per cent. Any that cannot be measured is NaN.

    Raises:
        InputError: If the image is not a plane.

    Example:
        >>> import numpy as np
        >>> from jbhc import metrics
        >>> radius = np.hypot(*np.mgrid[-1:1:64j, -1:1:64j])
        >>> image = np.where(radius < 0.8, 1.0, 0.01)
        >>> values = metrics.figures(image, *metrics.regions(image))
        >>> {name: round(value) for name, value in values.items()}
        {'cupping': 0, 'unevenness': 0, 'streaks': 1}
    """
    return {"cupping": cupping(image, main), "unevenness": unevenness(image, main), "streaks": streaks(image, solid)}


def relative_square_error(image: ImageLike, truth: ImageLike) -> float:
    """The RSE of Gu and Dogandzic (2013): the squared error that is left after the best scaling, over the truth's.

    For an image x and the truth t it is 100 (1 - (x . t)^2 / (|x|^2 |t|^2)). It suits a blind method, which fixes the
    image only up to a factor.

    Args:
        image: (y, x) or (slice, y, x).
        truth: Of the same shape, in any unit.

    Returns:
        Per cent, from 0 to 100.

    Example:
        >>> import numpy as np
        >>> from jbhc import metrics
        >>> truth = np.eye(2)
        >>> metrics.relative_square_error(3 * truth, truth), metrics.relative_square_error(np.ones((2, 2)), truth)
        (0.0, 50.0)
    """
    xp = numpy_for(image, truth)
    x, t = (xp.asarray(values, float).ravel() for values in (image, truth))
    # As a residual, since 1 - cos^2 would cancel in float32.
    residual = t - x * (x @ t) / (x @ x)
    return _number(100 * (residual @ residual) / (t @ t))


def signal_to_noise(image: ImageLike, centre: tuple[int, ...]) -> float:
    """The SNR of Lifton (2017): the mean over the standard deviation, in a square or cube of 5 pixels a side.

    Args:
        image: (y, x) or (slice, y, x).
        centre: The index of the middle pixel, with one number for each axis.

    Returns:
        A plain ratio.

    Raises:
        InputError: If those pixels do not all lie inside the image.
    """
    values = numpy_for(image).asarray(image)
    fits = len(centre) == values.ndim and all(
        _SNR_REACH <= index < size - _SNR_REACH for index, size in zip(centre, values.shape, strict=True)
    )
    if not fits:
        raise InputError(f"The 5 pixels a side around {centre} do not lie inside an image of {values.shape}.")
    box = tuple(slice(index - _SNR_REACH, index + _SNR_REACH + 1) for index in centre)
    return _number(values[box].mean() / values[box].std(ddof=1))


def hounsfield(image: ImageLike, water: float) -> NumpyImage:
    """The image in Hounsfield units, 1000 (image / water - 1).

    Args:
        image: Attenuation, (y, x) or (slice, y, x), usually in 1/mm.
        water: The attenuation of water, in the image's unit.

    Returns:
        An array of the image's shape, in which air is -1000 and water is 0.

    Raises:
        InputError: If `water` is not positive and finite.
    """
    if not is_traced(water) and not 0 < water < np.inf:
        raise InputError(f"The attenuation of water is {water}; give a positive one in 1/mm.")
    return 1000 * (numpy_for(image).asarray(image) / water - 1)


def _number(value: Any) -> float:
    return value if is_traced(value) else float(value)


def _on_host(image: ImageLike) -> NumpyImage:
    """Under `grad` alone its values are known."""
    values = jax.lax.stop_gradient(image) if is_traced(image) else image
    if is_traced(values):
        raise InputError(
            "Regions are found on the host, so that cannot be done under jit or vmap. Find them outside, with "
            "metrics.regions or metrics.body, and pass the masks."
        )
    return np.asarray(values)


def _blur(region: NumpyMask) -> float:
    """In pixels."""
    return max(1.0, region.shape[-1] / _BLURS_ACROSS)


def _interior(region: NumpyMask) -> NumpyMask:
    """The region less a margin at its edges, and at the image's."""
    if region.ndim != 2:
        raise InputError(f"This metric is of a plane, and was given shape {region.shape}; give it one slice.")
    return eroded(_on_host(region), _margin(region))


def _margin(region: NumpyMask) -> float:
    return max(_LEAST_MARGIN, _MARGIN_BLURS * _blur(region))


def _traced_interior(region: Any) -> Any:
    offsets = np.arange(-int(_margin(region)), int(_margin(region)) + 1)
    disc = np.hypot(offsets, offsets[:, None]) <= _margin(region)
    return convolve2d(jnp.where(region, 0.0, 1.0), jnp.asarray(disc, np.float32), "same") < 0.5


def _traced_smoothing(image: Any, region: Any) -> Any:
    """As `_smoothed_within`, for the whole image. It is 0 outside the region."""
    down, across = (ndimage.gaussian_filter1d(np.eye(size), _blur(region), 0) for size in region.shape)
    total, weight = (down @ values @ across.T for values in (image * region, jnp.where(region, 1.0, 0.0)))
    return jnp.where(region, total / jnp.where(region, weight, 1), 0)


def _smoothed_within(image: ImageLike, region: NumpyMask) -> NumpyImage:
    """The region's values, smoothed without mixing in anything from outside it."""
    if is_traced(image):
        return _traced_smoothing(image, region)[region]
    total = ndimage.gaussian_filter(np.asarray(image, float) * region, _blur(region))
    weight = ndimage.gaussian_filter(region.astype(float), _blur(region))
    return total[region] / weight[region]
