"""Polychromatic scans of phantoms."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jbhc._core.scan import Scan
from jbhc._core.vectors import AnyGeometry, select_cells, select_views
from jbhc._util.arrays import NumpySinogram, Sinogram, broadcasts
from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced, numpy_for
from jbhc.models import Scanner
from jbhc.physics.phantom import Phantom
from jbhc.physics.spectra import Spectrum
from jbhc.physics.tube import Tube

# Chosen so that all the bins of one batch take little memory. Changing it changes the noise that a seed gives.
_RAYS_PER_BATCH = 2**16
# What a starved ray reads, so that its logarithm is finite: midway between no photon and one.
_LEAST_COUNT = 0.5
# A ray 20 times as bright as air. It is chosen to pass the sliver of a pore that juts out of its part.
_LEAST_LOG_ATTENUATION = -3.0


@eqx.filter_jit
def _primary(scanner: Scanner, lengths: np.ndarray) -> Sinogram:
    return scanner.beam(lengths)


def simulate(
    phantom: Phantom,
    geometry: AnyGeometry,
    spectrum: Spectrum | Tube | Scanner,
    *,
    open_beam_counts: float | NumpySinogram | None = None,
    electronic_noise: float = 0.0,
    sub_rays: int = 3,
    seed: int = 0,
) -> Scan:
    """Scan a phantom along its own chords.

        T = mean over sub-rays of sum_j I_j exp(-sum_m mu_mj L_m)
        y = -ln(max(Poisson(N T) + Normal(0, sigma^2), 0.5) / N),    or -ln T without noise

    I is the spectrum, mu_mj the attenuation of material m at energy j, and L_m a sub-ray's length in that material.
    A `Scanner` also blurs T, adds its stray signal before the noise, and alters y after it.

    The sinogram is differentiable in the tube, the scanner, the photons, the densities, the amounts and the shapes'
    numbers. If any of those is traced, the noise is Gaussian with Poisson's variance, so that it is smooth in them.

    Args:
        phantom: What is scanned.
        geometry: The rays.
        spectrum: The beam as the detector sees it, or a `models.Scanner` whose beam is a `Spectrum` or a `Tube`.
        open_beam_counts: N, the photons per ray in air; None for no noise. It may be an array that broadcasts to the
            sinogram, whose mean the scan then states.
        electronic_noise: sigma, the standard deviation of added Gaussian noise, in photons.
        sub_rays: How many rays are spread across each detector column.
        seed: Of the noise.

    Returns:
        A scan whose sinogram is the log attenuation y, in float32 and of `geometry.shape`. It states the voltage
        of a `Tube`.

    Raises:
        InputError: The phantom is empty, or takes away so much more than it holds that a ray comes out 20 times as
            bright as air; a number is out of range; or there is electronic noise without `open_beam_counts`.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry
        >>> from jbhc.physics import casting, simulate, tube_spectrum
        >>> geometry = Geometry(np.arange(10) * 18, columns=16, detector_pitch=0.7)
        >>> scan = simulate(casting(), geometry, tube_spectrum(140), open_beam_counts=1e5)
        >>> scan.sinogram.shape
        (10, 16)
    """
    if not phantom.parts:
        raise InputError("The phantom is empty; add a part to it.")
    if not (sub_rays >= 1 and float(sub_rays).is_integer()):
        raise InputError(f"`sub_rays` is {sub_rays}; give a whole number, 1 or more.")
    _check_noise(open_beam_counts, electronic_noise, geometry)

    source = spectrum if isinstance(spectrum, Scanner) else Scanner(spectrum)
    scanner = source.through(phantom.materials)
    views_per_batch = max(1, _RAYS_PER_BATCH // (geometry.rows * geometry.columns))
    rng = np.random.default_rng(seed)
    batches = []
    for first_view in range(0, geometry.views, views_per_batch):
        views = slice(first_view, first_view + views_per_batch)
        batch_geometry = select_views(geometry, views)
        transmission = _transmission(phantom, batch_geometry, scanner, sub_rays)
        if open_beam_counts is not None:
            photons = numpy_for(open_beam_counts).broadcast_to(open_beam_counts, geometry.shape)[views]
            transmission = _with_noise(transmission, photons, electronic_noise, rng)
        xp = numpy_for(transmission)
        batch = -xp.log(xp.maximum(transmission, np.finfo(transmission.dtype).tiny))
        batches.append(batch if is_traced(batch) else batch.astype(np.float32))
    sinogram = numpy_for(batches).concatenate(batches)
    if is_traced(scanner) or scanner.precorrection or scanner.air:
        sinogram = replace(scanner, glare=None, scatter=None, background=None).recorded(sinogram)
        sinogram = numpy_for(sinogram).array(sinogram)
    tube_kv = float(source.beam.kv) if isinstance(source.beam, Tube) and not is_traced(source.beam.kv) else None
    counts = None if open_beam_counts is None or is_traced(open_beam_counts) else float(np.mean(open_beam_counts))
    return Scan(sinogram, geometry, counts, name="simulated scan", tube_kv=tube_kv)


def _check_noise(open_beam_counts: Any, electronic_noise: float, geometry: AnyGeometry) -> None:
    shape = np.shape(open_beam_counts)
    if not broadcasts(shape, geometry.shape):
        raise InputError(f"`open_beam_counts` has shape {shape}; give one that broadcasts to {geometry.shape}.")
    if open_beam_counts is not None and is_traced(open_beam_counts, electronic_noise):
        return
    if open_beam_counts is not None and not 0 < np.min(open_beam_counts) <= np.max(open_beam_counts) < np.inf:
        raise InputError(f"`open_beam_counts` is {open_beam_counts}; give a positive number, or None for no noise.")
    if not 0 <= electronic_noise < np.inf:
        raise InputError(f"`electronic_noise` is {electronic_noise}; give a standard deviation of 0 or more photons.")
    if electronic_noise and open_beam_counts is None:
        raise InputError("Electronic noise is measured in photons, so it needs `open_beam_counts` as well.")


def _transmission(phantom: Phantom, geometry: AnyGeometry, scanner: Scanner, sub_rays: int) -> NumpySinogram:
    """T. Each sub-ray is a scan of its own, with the detector shifted by part of a column."""
    column_shifts = (np.arange(sub_rays) + 0.5) / sub_rays - 0.5
    transmission = np.zeros(())
    for shift in column_shifts:
        lengths = phantom.lengths(select_cells(geometry, geometry.rows, geometry.columns, first_column=-shift))
        log_attenuation = _widened(_primary(scanner, lengths))
        if not is_traced(log_attenuation) and log_attenuation.min() < _LEAST_LOG_ATTENUATION:
            raise InputError(
                f"A ray crosses {lengths.min():.3g} mm of a material, so more was taken away than was there. "
                "Keep each insert and each pore inside its host."
            )
        signal = numpy_for(log_attenuation).exp(-log_attenuation)
        if scanner.blur:
            signal = _widened(scanner.blur.spread(signal, -shift))
        transmission = transmission + signal / sub_rays
    if not scanner.has_stray:
        return transmission
    xp = numpy_for(transmission)
    direct = -xp.log(xp.maximum(transmission, np.finfo(np.float32).tiny))
    recorded = _widened(replace(scanner, precorrection=0.0, air=0.0).recorded(direct))
    return numpy_for(recorded).exp(-recorded)


def _widened(values: Any) -> Any:
    """In float64 on the host, unless they are traced."""
    return values if is_traced(values) else np.asarray(values, float)


def _with_noise(
    transmission: NumpySinogram, open_beam_counts: NumpySinogram, electronic_noise: float, rng: np.random.Generator
) -> NumpySinogram:
    if is_traced(transmission, open_beam_counts, electronic_noise):
        expected = open_beam_counts * transmission
        deviations = jnp.sqrt(jnp.maximum(expected + electronic_noise**2, _LEAST_COUNT**2))
        return jnp.maximum(expected + deviations * rng.normal(size=expected.shape), _LEAST_COUNT) / open_beam_counts  # type: ignore[return-value]
    photons = rng.poisson(open_beam_counts * transmission)
    reading = photons + rng.normal(0, electronic_noise, transmission.shape)
    return np.maximum(reading, _LEAST_COUNT) / open_beam_counts
