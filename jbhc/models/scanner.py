"""The whole scanner: one model from path lengths to what is measured, and its inverse."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jbhc._util.arrays import Rays, ScalarLike, Sinogram, SinogramLike
from jbhc._util.errors import InputError
from jbhc._util.programs import kept_jit
from jbhc.models.blur import Blur
from jbhc.models.inversion import invert
from jbhc.models.polynomial import Linear
from jbhc.models.signal import with_stray
from jbhc.models.stray import FIXED_POINT_STEPS, Glare, Scatter, less_stray

_LEAST_DISCRIMINANT = 0.01  # where a precorrection bends the data back on themselves, its inverse stays finite
_PRIMARY_STEPS = 3  # each leaves about a tenth of the error in the scatter


class Scanner(eqx.Module):
    """A beam, and all that happens to its signal before the numbers are stored.

        T = (1 - g - b) blur(exp(-beam(L))) + glare(T) + scatter(T) + b
        y = u + k u^2 + a,    u = -ln T

    L are the rays' path lengths, and g is the share of the signal that is veiling glare. A stage that is None is left
    out. Every number in it is an array, so `jax.grad` and the solvers reach them all. `physics.simulate` scans with
    it, and `auto` and `auto-tv` fit it and return it as `result.scanner`.

    Attributes:
        beam: A model from path lengths to the primary beam's log attenuation, such as a `PhotoCompton`. It may also be
            a `physics.Tube` or `physics.Spectrum`, which `through` makes into such a model.
        blur: Of the scintillator and the focal spot.
        glare: The detector's veiling glare.
        scatter: What the specimen scatters onto the detector.
        precorrection: k, for data that the scanner's software has already corrected for one material.
        air: a, by how much every ray reads too much, as after a flat field that was too bright.
        background: b, the share of the open-beam signal that arrives whatever stands in the ray. It is a wrong dark
            level, radiation from beside the focal spot, or glare from above and below a thin specimen.
        scatters_primary: Whether scatter arises from the primary beam, and not from all of T. That is nearer the truth
            where stray signal rivals the primary, and takes longer to undo.

    Example:
        >>> import numpy as np
        >>> from jbhc import models, physics
        >>> tube = physics.Tube(120, {"Cu": 0.1}, scintillator=("CsI:4.51", 0.4))
        >>> scanner = models.Scanner(tube, models.Blur(0.6), models.Glare([0.03], [8.0])).through(["Al"])
        >>> chords = 20 * np.sqrt(np.maximum(1 - np.linspace(-1.5, 1.5, 200) ** 2, 0))  # of a rod, in mm
        >>> measured = scanner(chords.reshape(1, 1, 200))  # (material, view, column)
        >>> round(float(measured.max()), 1), round(float(scanner.line_integrals(measured).max()), 1)
        (1.7, 20.0)
    """

    beam: Any = eqx.field(default_factory=Linear)
    blur: Blur | None = None
    glare: Glare | None = None
    scatter: Scatter | None = None
    precorrection: ScalarLike = eqx.field(converter=jnp.asarray, default=0.0)
    air: ScalarLike = eqx.field(converter=jnp.asarray, default=0.0)
    background: ScalarLike | None = None
    scatters_primary: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        for name, kind in (("blur", Blur), ("glare", Glare), ("scatter", Scatter)):
            stage = getattr(self, name)
            if stage is not None and not isinstance(stage, kind):
                raise InputError(f"A scanner's {name} is a models.{kind.__name__} or None, not {stage!r}.")

    def through(self, materials: Sequence[Any]) -> "Scanner":
        """The scanner with these materials in its beam, which must be a `physics.Tube` or a `physics.Spectrum`.

        Args:
            materials: Each a `physics.Material` or its name, in the order of the paths' first axis.

        Returns:
            A scanner that can be called with lengths in mm, of shape (material, view, *row, column).

        Raises:
            InputError: If the beam already has its materials, or one is not known.
        """
        if not hasattr(self.beam, "through"):
            raise InputError(f"This scanner's beam is a {type(self.beam).__name__}; give it a Tube or a Spectrum.")
        return replace(self, beam=self.beam.through(materials))

    @property
    def has_stray(self) -> bool:
        """Whether any signal is recorded away from its ray."""
        return bool(self.glare or self.scatter) or self.background is not None

    def binned(self, factor: float) -> "Scanner":
        """The same scanner, with detector cells that are `factor` times as wide."""
        stages = {name: getattr(self, name) for name in ("blur", "glare", "scatter")}
        return replace(self, **{name: stage and stage.binned(factor) for name, stage in stages.items()})

    # From the specimen to the measurement.

    def __call__(self, paths: Float[ArrayLike, "*material_and_ray"]) -> Sinogram:
        """y, from the lengths L that the beam takes."""
        primary = self._beam_model(paths)
        return self.recorded(self.blur(primary) if self.blur else primary)

    @kept_jit
    def recorded(self, direct: SinogramLike, stray: SinogramLike | None = None) -> Sinogram:
        """The stages after the blur.

        Args:
            direct: The log attenuation of the blurred primary beam.
            stray: glare(T) + scatter(T) + b, if it is known. Otherwise it is found by fixed-point iteration.

        Returns:
            y.
        """
        signal = start = jnp.asarray(direct)
        direct_share = (1 - self._glare_share).astype(signal.dtype)

        def fixed_point_step(_: int, signal: Sinogram) -> Sinogram:
            return with_stray(start, direct_share, self._stray_from(signal, start))

        if stray is not None:
            signal = with_stray(start, direct_share, jnp.asarray(stray))
        elif self.has_stray:
            signal = jax.lax.fori_loop(0, FIXED_POINT_STEPS, fixed_point_step, signal)
        return (signal + self.precorrection * signal**2 + self.air).astype(signal.dtype)

    # And back.

    @kept_jit
    def log_signal(self, measured: SinogramLike) -> Sinogram:
        """u = -ln T, from y. It is the root of the quadratic, in the form that also holds at k = 0."""
        measured = jnp.asarray(measured) * 1.0  # integers become floats
        bent = measured - self.air
        root = 2 * bent / (1 + jnp.sqrt(jnp.maximum(1 + 4 * self.precorrection * bent, _LEAST_DISCRIMINANT)))
        return root.astype(measured.dtype)

    @kept_jit
    def stray(self, measured: SinogramLike) -> Sinogram:
        """glare(T) + scatter(T) + b, from y. It is smooth, so a binned scan gives it too."""
        signal = self.log_signal(measured)

        def fixed_point_step(_: int, stray: Sinogram) -> Sinogram:
            return self._stray_from(signal, self.direct(measured, stray))

        stray = self._stray_from(signal, signal)
        return jax.lax.fori_loop(0, _PRIMARY_STEPS, fixed_point_step, stray) if self.scatters_primary else stray

    @kept_jit
    def direct(self, measured: SinogramLike, stray: SinogramLike | None = None) -> Sinogram:
        """The inverse of `recorded`. Each ray keeps at least 5% of its signal."""
        stray = self.stray(measured) if stray is None else stray
        return jnp.asarray(less_stray(self._glare_share, self.log_signal(measured), jnp.asarray(stray)))

    def line_integrals(
        self,
        measured: SinogramLike,
        linearise: Callable[[Sinogram], Sinogram] | None = None,
        *,
        stray: SinogramLike | None = None,
        open_beam_counts: ScalarLike = np.inf,
    ) -> Sinogram:
        """Correct projections: undo every stage, but leave the line integrals as blurred as the signal was.

        Args:
            measured: y.
            linearise: The beam's inverse: a JAX function from each ray's log attenuation to its line integral. By
                default the beam is inverted for the length in its first material, as if there were no other.
            stray: As in `recorded`; by default from these measurements.
            open_beam_counts: Photons per ray in air, so that noise is not taken for edges.

        Returns:
            The line integrals, in the shape of `measured`.
        """
        linearise = linearise or self._lengths_in_first_material
        direct = self.direct(measured, stray)
        return self.blur.undone(direct, linearise, open_beam_counts) if self.blur else linearise(direct)

    def _lengths_in_first_material(self, primary: Sinogram) -> Sinogram:
        model = self._beam_model
        count = getattr(model, "material_count", None)
        if count is None:  # its paths have no material axis
            return invert(model, primary)

        def of_first(lengths: Rays) -> Rays:
            return model(jnp.zeros((count, *lengths.shape), lengths.dtype).at[0].set(lengths))

        return invert(of_first, primary)

    @property
    def _beam_model(self) -> Callable[[Any], Sinogram]:
        if not callable(self.beam):
            raise InputError('This scanner has no materials in its beam; name them, as in scanner.through(["Al"]).')
        return self.beam

    @property
    def _glare_share(self) -> jax.Array:
        return self._background + (jnp.sum(self.glare.amounts) if self.glare else 0.0)

    @property
    def _background(self) -> jax.Array:
        return jnp.asarray(0.0 if self.background is None else self.background)

    def _stray_from(self, log_signal: Sinogram, direct: Sinogram) -> Sinogram:
        sources = (self.glare, log_signal), (self.scatter, direct if self.scatters_primary else log_signal)
        background = jnp.full_like(log_signal, self._background)
        return sum((stage.stray(source) for stage, source in sources if stage), background)
