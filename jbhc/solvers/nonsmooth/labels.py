"""A step on the material labels."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jbhc._util.arrays import Flag, Image, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import Objective
from jbhc.objective.term import Paths
from jbhc.solvers.block import Part, Point, Problem, total_value
from jbhc.solvers.numerics import select, while_loop
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.step import Step, Update

Labels = Bool[Array, "*slice y x"]

# Pixels are grouped by whether y and x are even or odd, so that no two of a group are neighbours in a slice.
_LATTICES = 4
# Try k, counted from 0, flips the labels that gain more than k / _TRIES of the best gain. It is a chosen value: more
# tries single out the good flips more finely, and each projects both materials.
_TRIES = 4


class _Labelling(NamedTuple):
    labels: Labels
    paths: Paths | None  # of the image, split by these labels


class _Trial(NamedTuple):
    labelling: _Labelling
    accepted: Flag
    tries: Int[Array, ""]


class FlipLabels(Step):
    """Iterated conditional modes (Besag 1986), for many labels at once. The objective never rises.

    With the labels b taken as real numbers, flipping that of pixel j lowers the objective F, to first order, by

        gain_j = (2 b_j - 1) dF/db_j.

    The flips that would gain are tried together, on one of four interleaved lattices so that no two are neighbours.
    If the objective does not fall, only the better ones are tried. The problem must be an `Objective`, and its
    unknowns must have labels.

    Args:
        every: Act in one iteration of so many, since labels settle long before the image does.
    """

    every: int = eqx.field(static=True, default=1)

    def moves(self) -> Part:
        return ()  # labels are not floating-point unknowns

    def remaining(self, problem: Problem, point: Point, state: Int[Array, ""]) -> Remaining:
        """Labels have no gradient to judge. They have settled when the objective has, since every flip lowers it."""
        return Remaining.nothing()

    def init(self, problem: Problem, point: Point) -> Int[Array, ""]:
        if not isinstance(problem, Objective) or point.unknowns.labels is None:
            raise InputError("FlipLabels needs an Objective, and unknowns with labels.")
        return jnp.zeros((), jnp.int32)  # the state counts the iterations

    def update(self, problem: Problem, point: Point, state: Int[Array, ""]) -> Update:
        assert isinstance(problem, Objective)
        labelling = jax.lax.cond(
            state % self.every == 0,
            lambda: _flip_on_lattice(problem, point, lattice=state // self.every % _LATTICES),
            lambda: _Labelling(point.unknowns.labels, point.paths),
        )
        return Update(_relabelled(problem, point, labelling.labels, labelling.paths), state + 1)


def _relabelled(objective: Objective, point: Point, labels: Labels | Image, paths: Paths | None = None) -> Point:
    """The point with other labels. It is projected afresh unless its `paths` are given."""
    unknowns = eqx.tree_at(lambda unknowns: unknowns.labels, point.unknowns, labels)
    if paths is None:
        paths = objective.project(unknowns)
    return Point(unknowns, paths, point.barrier_scale)


def _value_and_gains(objective: Objective, point: Point) -> tuple[Scalar, Image]:
    """F, and each pixel's gain. As in `Block.value_and_grad`, the chain rule by hand saves a projection."""
    real_labels = point.unknowns.labels.astype(point.unknowns.image.dtype)

    def value_given_paths(labels: Image, paths: Paths) -> Scalar:
        return total_value(objective, _relabelled(objective, point, labels, paths))

    differentiate = jax.value_and_grad(value_given_paths, argnums=(0, 1))
    value, (direct_gradient, path_gradient) = differentiate(real_labels, point.paths)
    _, back_project = jax.vjp(lambda labels: _relabelled(objective, point, labels).paths, real_labels)
    (gradient_through_paths,) = back_project(path_gradient)
    return value, (2 * real_labels - 1) * (direct_gradient + gradient_through_paths)


def _flip_on_lattice(objective: Objective, point: Point, lattice: Int[Array, ""]) -> _Labelling:
    """The first set of flips that lowers the objective, or the labels as they are if none does."""
    labels = point.unknowns.labels
    value, gains = _value_and_gains(objective, point)
    y, x = jnp.indices(labels.shape[-2:])
    on_lattice = 2 * (y % 2) + x % 2 == lattice
    gains = jnp.where(on_lattice, gains, 0)

    def try_flips(previous: _Trial) -> _Trial:
        flips = gains > gains.max() * previous.tries / _TRIES
        new_point = _relabelled(objective, point, labels ^ flips)
        accepted = total_value(objective, new_point) < value
        return _Trial(_Labelling(new_point.unknowns.labels, new_point.paths), accepted, previous.tries + 1)

    def should_try_again(trial: _Trial) -> Flag:
        return ~trial.accepted & (trial.tries < _TRIES) & (gains.max() > 0)

    unchanged = _Labelling(labels, point.paths)
    start = _Trial(unchanged, accepted=jnp.array(False), tries=jnp.array(0))
    trial = while_loop(should_try_again, try_flips, start, _TRIES)
    return select(trial.accepted, trial.labelling, unchanged)
