"""A whole scan, corrected under a `Scanner` as its frames are read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._core.curves import Curve, PolynomialCurve, TableCurve
from jbhc._core.frames import RAYS_AT_ONCE, Derived, Frames, Mapped
from jbhc._methods._shared.resampling import resampled
from jbhc._methods._shared.statistics import open_beam_counts
from jbhc._methods.base import Job
from jbhc._util.arrays import Block, Indices, Scalar, ScalarLike, Sinogram, SinogramLike
from jbhc._util.errors import InputError
from jbhc._util.programs import kept_jit
from jbhc.models import Scanner

_RAYS_A_CALL = 2**17  # always about as many, so that the work is compiled once and stays in the cache
# Rows are worked on in runs of 16, 24, 36, ... Each is compiled, so a coarser series compiles less and pads more.
_LEAST_ROWS = 16
_ROW_GROWTH = 1.5
_POLYNOMIAL_KNOTS = 513  # as many as an inverted model has

# A pytree from each ray's log attenuation, and its value in each of some other frames, to its line integral.
Linearise = Callable[..., Sinogram]


class ByCurve(eqx.Module):
    """A curve as a table in JAX, which stands in for a beam's inverse."""

    measured: Float[Array | np.ndarray, " knot"]
    corrected: Float[Array | np.ndarray, " knot"]

    @classmethod
    def of(cls, curve: Curve) -> "ByCurve":
        if isinstance(curve, PolynomialCurve):
            knots = np.linspace(0, curve.limit, _POLYNOMIAL_KNOTS)
            curve = TableCurve(knots, curve(knots))
        return cls(curve.measured.astype(np.float32), curve.corrected.astype(np.float32))

    def __call__(self, primary: Sinogram) -> Sinogram:
        return self.line_integrals(primary)

    def line_integrals(self, primary: Sinogram) -> Sinogram:
        return jnp.interp(primary, self.measured, self.corrected, left="extrapolate", right="extrapolate")


class Layer(eqx.Module):
    """A fitted correction as a JAX function, from measured log attenuation to corrected. It is a pytree.

    Attributes:
        scanner: The stages that are undone.
        linearise: The beam's inverse.
        mixture: What each ray is made of, in the shape of the fitted scan; empty for one material.
        counts: Photons per ray in air.
    """

    scanner: Scanner
    linearise: Linearise
    mixture: tuple[SinogramLike, ...]
    counts: ScalarLike

    def __call__(self, measured: SinogramLike) -> Sinogram:
        if self.mixture and np.shape(measured) != np.shape(self.mixture[0]):
            raise InputError(
                f"This correction is for rays of shape {np.shape(self.mixture[0])}, since it knows what each is made "
                f"of, and was given {np.shape(measured)}. Use jax.vmap for a batch, or jbhc.apply for another part."
            )
        return _through(self, measured)


@eqx.filter_jit
def _through(layer: Layer, measured: SinogramLike) -> Sinogram:
    def linearise(primary: Sinogram) -> Sinogram:
        return layer.linearise(primary, *layer.mixture)

    return layer.scanner.line_integrals(measured, linearise, open_beam_counts=layer.counts)


def curve_frames(job: Job, scanner: Scanner, curve: Curve) -> Frames:
    """The job's scan with the scanner's stages undone, and the curve in place of its beam's inverse."""
    if not (scanner.blur or scanner.has_stray or scanner.air):
        return Mapped(job.scan.frames, curve)
    return scanner_frames(job, scanner, ByCurve.of(curve))


def stray_signal(scanner: Scanner, measured: SinogramLike) -> Sinogram:
    """`scanner.stray`, as one compiled program whatever the beam and the blur."""
    return replace(scanner, beam=None, blur=None).stray(measured)


def scanner_frames(job: Job, scanner: Scanner, linearise: Linearise, others: Sequence[Frames] = ()) -> Frames:
    """`scanner.line_integrals` of the job's scan. Stray signal is smooth, so it is worked out on the survey."""
    coarse = job.survey.scan.geometry
    fine = job.scan.geometry
    stages = replace(scanner, beam=None, scatter=None)
    stray = None
    if scanner.has_stray:
        on_survey = replace(scanner, blur=None)
        if coarse is not fine:
            on_survey = on_survey.binned(coarse.detector_pitch / fine.detector_pitch)
        stray = resampled(np.asarray(stray_signal(on_survey, job.survey.measured)), coarse, fine)
    counts = np.float32(open_beam_counts(job.scan))
    return _Corrected(job.scan.frames, jax.device_get(stages), jax.device_get(linearise), counts, stray, tuple(others))


@dataclass(frozen=True, eq=False)
class _Corrected(Derived):
    """The blur joins neighbouring rays, so enough rows are read around those that are asked for."""

    scanner: Scanner
    linearise: Linearise
    counts: np.float32
    stray: Frames | None
    others: tuple[Frames, ...]

    def read(self, views: Indices, rows: Indices) -> Block:
        run = self._rows_around(rows)
        views_a_call = max(1, _RAYS_A_CALL // (len(run) * self.shape[2]))
        views_a_call = min(views_a_call, self.shape[0])
        views_a_read = views_a_call * max(1, RAYS_AT_ONCE // _RAYS_A_CALL)
        block = np.empty((len(views), len(rows), self.shape[2]), np.float32)
        for first in range(0, len(views), views_a_read):
            some = views[first : first + views_a_read]
            inputs = [frames.read(some, run) if frames else None for frames in (self.source, self.stray, *self.others)]
            starts = range(0, len(some), views_a_call)
            results = [self._corrected(inputs, start, views_a_call) for start in starts]
            block[first : first + len(some)] = np.concatenate(results)[: len(some), rows - run[0]]
        return block

    def _corrected(self, inputs: list[Any], start: int, count: int) -> Array:
        """So many views from this one on. Any that are lacking are filled up with the last."""

        def taken(block: Any) -> Any:
            return None if block is None else block.take(np.arange(start, start + count), axis=0, mode="clip")

        measured, stray, *others = map(taken, inputs)
        return _line_integrals(self.scanner, self.linearise, jnp.asarray(self.counts), measured, stray, others)

    def _rows_around(self, rows: Indices) -> Indices:
        margin = self.scanner.blur.margin if self.scanner.blur else 0
        needed = int(np.ptp(rows)) + 1 + 2 * margin
        growths = math.ceil(math.log(max(1, needed / _LEAST_ROWS), _ROW_GROWTH))
        count = min(self.shape[1], math.ceil(_LEAST_ROWS * _ROW_GROWTH**growths))
        first = np.clip(rows.min() - margin, 0, self.shape[1] - count)
        return first + np.arange(count)


@kept_jit
def _line_integrals(
    scanner: Scanner,
    linearise: Linearise,
    counts: Scalar,
    measured: Block,
    stray: Block | None,
    others: list[Block],
) -> Array:
    if measured.shape[1] == 1:  # a plane, which has no neighbouring rows
        measured, stray, others = jax.tree.map(lambda block: block[:, 0], (measured, stray, others))
    solved = scanner.line_integrals(
        measured,
        lambda primary: linearise(primary, *others),
        stray=jnp.zeros_like(measured) if stray is None else stray,
        open_beam_counts=counts,
    )
    return solved.reshape(len(solved), -1, solved.shape[-1])
