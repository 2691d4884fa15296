"""Non-smooth terms on any unknown: codes, a spectrum, or the images of several materials or energies."""

from functools import reduce
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jbhc._util.arrays import Scalar
from jbhc._util.errors import InputError
from jbhc.models import Linear
from jbhc.objective.composite import Split, SplitTerm
from jbhc.objective.penalties import L21, Nuclear, Penalty, Values
from jbhc.objective.term import NonSmooth, Prediction, Unknowns, term_name
from jbhc.objective.variation import stacked_gradient


def _node_at(tree: Any, part: str) -> Any:
    def child(node: Any, name: str) -> Any:
        if isinstance(node, dict):
            return node[name]
        return node[int(name)] if name.isdigit() else getattr(node, name)

    return reduce(child, part.split("."), tree)


def array_at(tree: Prediction | Unknowns, part: str) -> Values:
    """The array that has this dotted name."""
    try:
        found = _node_at(tree, part)
    except (KeyError, IndexError, AttributeError, TypeError):
        found = None
    if not eqx.is_inexact_array(found):
        raise InputError(f'The unknowns have no array {part!r}; name one, as in "extra.codes" or "model.spectrum".')
    return jnp.asarray(found)


def with_array_at(unknowns: Unknowns, part: str, values: Values) -> Unknowns:
    """With other values in that array, in its precision."""
    return eqx.tree_at(lambda tree: _node_at(tree, part), unknowns, values.astype(array_at(unknowns, part).dtype))


class _OnImage(Penalty):
    """A `NonSmooth` term, which takes any array for its image."""

    term: NonSmooth

    @property
    def is_constraint(self) -> bool:  # type: ignore[override]
        return self.term.is_constraint

    def __call__(self, values: Values) -> Scalar:
        return self.term(Prediction(values, Linear(), None, values, values))

    def prox(self, values: Values, step: Scalar) -> Values:
        return self.term.prox(Unknowns(values), step)


class On(SplitTerm):
    """A penalty or a constraint on one array of the unknowns.

    `ProximalGradient(part=...)` applies its prox, so zeros are exact and bounds hold. `BoundedQuasiNewton` takes its
    bounds, and `PrimalDual` and `ADMM` take it as any `Composite`.

    Args:
        part: The array's dotted name, such as "extra.codes" or "model.spectrum".
        penalty: A `Penalty` such as `L1`, `L0` or `Box`; or a `NonSmooth` term such as `TotalVariation`, which then
            takes that array for the image.

    Raises:
        InputError: If the penalty is neither; or, when it is evaluated, if there is no such array.

    Example:
        >>> import jax.numpy as jnp
        >>> from jbhc import Objective, Unknowns, objective, solve, solvers
        >>> terms = [objective.LeastSquares([[3.0, 0.5]]), objective.On("extra", objective.L1(1.0))]
        >>> total = Objective(lambda image: image, terms, make_image=lambda unknowns: unknowns.extra)
        >>> start = Unknowns(None, extra=jnp.ones((1, 2)))
        >>> solve(total, start, solvers.ProximalGradient(part="extra")).unknowns.extra.round(3).tolist()
        [[2.0, 0.0]]
    """

    part: str = eqx.field(static=True)
    penalty: Penalty

    def __init__(self, part: str, penalty: Penalty | NonSmooth) -> None:
        if not isinstance(part, str) or not isinstance(penalty, Penalty | NonSmooth):
            raise InputError(
                'On takes a name and a Penalty or a NonSmooth term, as in On("extra.codes", L1(0.1)). A smooth term '
                "can read any unknown from its prediction."
            )
        self.part = part
        self.penalty = _OnImage(penalty) if isinstance(penalty, NonSmooth) else penalty

    @property
    def inner(self) -> Penalty | NonSmooth:
        """The penalty as it was given."""
        return self.penalty.term if isinstance(self.penalty, _OnImage) else self.penalty

    @property
    def __name__(self) -> str:
        return f"{term_name(self.inner)}_on_{self.part.rpartition('.')[2]}"

    def splits(self) -> tuple[Split, ...]:
        """The penalty, of that array."""
        return (Split(self.penalty, lambda prediction: array_at(prediction, self.part)),)


class JointTotalVariation(SplitTerm):
    """Total variation of several images that share their edges, such as those of materials or of energies.

        weight sum_j |J_j|

    J_j is the matrix of every channel's differences at pixel j. Its Frobenius norm asks for edges in the same places
    (Bresson and Chan 2008). Its nuclear norm asks that they run the same way too (Rigie and La Riviere 2015). Channels
    should be scaled to like noise.

    Attributes:
        weight: In mm for images in 1/mm.
        part: The dotted name of the array, whose shape is (channel, y, x) or (channel, slice, y, x).
        nuclear: Whether to take the nuclear norm.
    """

    weight: ArrayLike = eqx.field(converter=jnp.asarray)
    part: str = eqx.field(static=True, default="image")
    nuclear: bool = eqx.field(static=True, default=False)

    def splits(self) -> tuple[Split, ...]:
        """The norm of each pixel's matrix."""
        penalty = Nuclear(self.weight, (0, 1)) if self.nuclear else L21(self.weight, (0, 1))
        return (Split(penalty, self._differences),)

    def _differences(self, prediction: Prediction) -> Float[Array, "axis channel *slice y x"]:
        images = array_at(prediction, self.part)
        if images.ndim < 3:
            raise InputError(f"{self.part} has shape {images.shape}; joint total variation needs (channel, y, x).")
        return stacked_gradient(images, across_slices=False)


class ConvolutionalDictionary(eqx.Module):
    """An image as a sum of small atoms, each placed by a map of codes (Wohlberg 2016).

        image = sum_k atom_k * codes_k

    The convolution is circular, and each atom's middle lies on its code. In `extra` the atoms are learnt with the
    codes; hold them in a `Ball`, or the codes would shrink without end.

    Attributes:
        atoms: Of shape (atom, height, width).

    Example:
        >>> import numpy as np
        >>> from jbhc.objective import ConvolutionalDictionary
        >>> dictionary = ConvolutionalDictionary([[[1.0, 2.0, 3.0]]])
        >>> np.round(dictionary(np.array([[[0.0, 0.0, 1.0, 0.0]]])) + 0.001, 2).tolist()
        [[0.0, 1.0, 2.0, 3.0]]
    """

    atoms: Float[Array, "atom height width"] = eqx.field(converter=jnp.asarray)

    def __call__(self, codes: Float[ArrayLike, "atom *slice y x"]) -> Float[Array, "*slice y x"]:
        """The image that these codes stand for. A volume is made slice by slice."""
        codes = jnp.asarray(codes)
        plane = codes.shape[-2:]
        fits = self.atoms.ndim == 3 and codes.ndim > 2 and len(codes) == len(self.atoms)
        if not fits or any(own > size for own, size in zip(self.atoms.shape[1:], plane, strict=True)):
            raise InputError(
                f"The atoms have shape {self.atoms.shape} and the codes {codes.shape}; give a map an atom."
            )
        spectrum = jnp.einsum("ayx,a...yx->...yx", jnp.fft.rfft2(self.atoms, plane), jnp.fft.rfft2(codes))
        return jnp.roll(jnp.fft.irfft2(spectrum, plane), [-(size // 2) for size in self.atoms.shape[1:]], (-2, -1))
