"""Newton's method on a few unknowns, inside log barriers."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Flag, Scalar, ScalarLike
from jbhc.objective import Barrier
from jbhc.solvers.block import Block, Part, Point, Problem, term_values, terms_of
from jbhc.solvers.linesearch import backtrack
from jbhc.solvers.step import Step, Update

# Each column is a direction in the space of the n unknowns.
Basis = Float[Array, "n n"]

# The longest a column of the basis may be, relative to 1 + |x|. It is chosen to be far longer than a useful step.
_LONGEST_COLUMN = 1e3
# The share of the way to the nearest constraint that a step may go. It is the usual value in interior-point methods.
_FRACTION_TO_BOUNDARY = 0.99
# What the barrier's weight is divided by. The paper gives no value; a larger one means fewer but harder stages.
_BARRIER_REDUCTION = 10
# A chosen end to the reductions, for when the other terms tend to zero and so the relative `gap` is never reached.
_LEAST_BARRIER_SCALE = 1e-12


class BarrierNewton(Step):
    """A damped Newton step with the dense Hessian, which stays inside any `Barrier` terms.

    It minimises, over a few unknowns x,

        F(x) = f(x) - t sum_i ln c_i(x),

    where the c_i are the slacks of m linear constraints, which must stay positive, t is the barrier's weight and f
    is the sum of the other terms. With g and H the gradient and Hessian of F, one iteration is

        d = -|H|^-1 g,    x <- x + s d.

    |H| is H with each eigenvalue replaced by its magnitude, so d always points downhill. The step length s starts
    at 1, or at 0.99 of the way to the nearest constraint if that is less, and is halved until F falls.

    The barrier holds x away from the constraints, which costs at most t m in a convex f. So t is lowered in stages:
    it is divided by 10 whenever the squared Newton decrement, g^T |H|^-1 g, is below t or no step lowers F, until
    t m <= gap |f|. With no barrier this is plain Newton. The terms do not change: t is a `Barrier`'s `weight` times
    the point's `barrier_scale`, and it is the scale that is lowered.

    The step is (17b) of Gu and Dogandzic (2013), and the stages are their barrier method. The paper skips the step
    unless (17a) proves H positive, which one outlying ray prevents for good; |H| takes the place of that test.

    Args:
        part: The dotted name of what to change, such as "model.spectrum", or several names; all by default. It
            may hold at most 2000 numbers, or `solve` raises an `InputError`.
        gap: The most that the barrier may still cost at the end, as a share of the other terms.

    Example:
        >>> import jax.numpy as jnp
        >>> from jbhc.solvers import BarrierNewton, solve
        >>> solution = solve(lambda x: jnp.exp(x) - 2 * x, 0.0, BarrierNewton())
        >>> round(float(solution.unknowns), 3)  # ln 2
        0.693
    """

    part: Part = eqx.field(static=True, default=None)
    gap: ScalarLike = eqx.field(converter=jnp.asarray, default=1e-3)

    def init(self, problem: Problem, point: Point) -> Basis:
        # The state is the basis of `_newton_step`. At first it measures each unknown relative to its own size.
        x, _ = Block(problem, point, self.part).as_vector("BarrierNewton")
        return jnp.diag(jnp.where(x == 0, 1, jnp.abs(x)))

    def update(self, problem: Problem, point: Point, state: Basis) -> Update:
        block = Block(problem, point, self.part)
        with jax.default_matmul_precision("highest"):
            newton = _newton_step(block, basis=state)

        first_length = jnp.minimum(1, _FRACTION_TO_BOUNDARY * _length_to_boundary(block, newton.direction))
        slope = -newton.squared_decrement  # g^T d
        search = backtrack(block, newton.direction, newton.value, slope, propose_length=lambda _: first_length)

        stage = _next_stage(block, newton, self.gap, no_decrease=search.length == 0)
        new_point = Point(search.point.unknowns, search.point.paths, stage.barrier_scale)
        return Update(new_point, newton.next_basis, search.failed, stage.settled)


class _NewtonStep(NamedTuple):
    value: Scalar  # F(x)
    direction: PyTree  # d, in the structure of the unknowns
    squared_decrement: Scalar  # g^T |H|^-1 g, twice the decrease that a whole step promises
    next_basis: Basis


def _newton_step(block: Block, basis: Basis) -> _NewtonStep:
    """d = -|H|^-1 g, computed so that float32 is enough.

    The Hessian of a sum of exponentials has eigenvalues too far apart for float32 to hold. So F(x + B z) is
    differentiated with respect to z, in a basis B in which the previous Hessian was nearly the identity:

        B^T H B = V diag(e) V^T    the Hessian in that basis, with eigenvalues e and eigenvectors V
        W = V diag(|e|)^(-1/2)     the whitening
        B' = B W                   a basis in which this Hessian is the identity, but for signs
        u = B'^T g = W^T B^T g     the whitened gradient

    Then |H|^-1 is taken as B' B'^T, so d = -B' u and the squared decrement is u^T u. B' is the next step's B.
    """
    x, unravel = block.as_vector("BarrierNewton")

    def value_in_basis(z: Float[Array, " n"]) -> Scalar:
        return block.value(unravel(x + basis @ z))

    def gradient_in_basis(z: Float[Array, " n"]) -> tuple[Array, tuple[Scalar, Array]]:
        """The gradient, to be differentiated again, and the value and gradient as by-products."""
        value, gradient = jax.value_and_grad(value_in_basis)(z)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_in_basis, has_aux=True)(jnp.zeros_like(x))
    whitening = whitening_of(hessian)
    whitened_basis = basis @ whitening
    whitened_gradient = gradient @ whitening
    return _NewtonStep(
        value=value,
        direction=unravel(-whitened_basis @ whitened_gradient),
        squared_decrement=whitened_gradient @ whitened_gradient,
        next_basis=_with_bounded_columns(whitened_basis, x),
    )


def _with_bounded_columns(basis: Basis, x: Float[Array, " n"]) -> Basis:
    """A direction that the objective ignores has no curvature, so whitening would lengthen it at every step."""
    longest_allowed = _LONGEST_COLUMN * (1 + jnp.linalg.norm(x))
    relative_lengths = jnp.linalg.norm(basis, axis=0) / longest_allowed
    return basis / jnp.maximum(1, relative_lengths)


def _length_to_boundary(block: Block, direction: PyTree) -> Scalar:
    """The least s at which a slack c_i(x + s d) reaches zero, or infinity if none does. Slacks are affine in x."""
    slacks, rates = jax.jvp(block.slacks, (block.x,), (direction,))
    shrinking = rates < 0
    safe_rates = jnp.where(shrinking, rates, -1)  # so that nothing is divided by zero
    lengths = jnp.where(shrinking, slacks / -safe_rates, jnp.inf)
    return jnp.min(lengths, initial=jnp.inf)


class _Stage(NamedTuple):
    barrier_scale: Scalar  # t over its starting value
    settled: Flag  # t need not be lowered again


def _next_stage(block: Block, newton: _NewtonStep, gap: ScalarLike, no_decrease: Flag) -> _Stage:
    """Lower t if F is as good as minimised at the present t, unless the barrier is already negligible."""
    scale = block.point.barrier_scale
    weight, other_terms = _barrier_weight_and_other_terms(block.problem, block.point, newton.value)
    constraint_count = block.slacks(block.x).size
    negligible = weight * constraint_count <= gap * jnp.abs(other_terms)
    settled = negligible | (scale < _LEAST_BARRIER_SCALE)
    minimised = (newton.squared_decrement < weight) | no_decrease
    return _Stage(jnp.where(~settled & minimised, scale / _BARRIER_REDUCTION, scale), settled)


def _barrier_weight_and_other_terms(problem: Problem, point: Point, total: Scalar) -> tuple[Scalar, Scalar]:
    """t, of the heaviest barrier if there are several, and f.

    f is found as the total less the barriers, so that the compiled step need not evaluate the other terms again.
    """
    weight = jnp.zeros(())
    other_terms = total
    for term, value in zip(terms_of(problem), term_values(problem, point).values(), strict=True):
        if isinstance(term, Barrier):
            weight = jnp.maximum(weight, term.weight * point.barrier_scale)
            other_terms = other_terms - value
    return weight, other_terms


# The change of basis that turns a Hessian into the identity, but for signs.

Matrix = Float[Array, "n n"]
Eigenvalues = Float[Array, " n"]

# The least eigenvalue trusted in one step, relative to the greatest. It is chosen to lie about a hundred times above
# float32's rounding.
_EIGENVALUE_FLOOR = 1e-5


@jax.custom_jvp
def whitening_of(hessian: Matrix) -> Matrix:
    """W = V diag(|e|)^(-1/2), where the Hessian has the eigenvalues e and the eigenvectors V."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(hessian)
    return eigenvectors / _root_magnitudes(eigenvalues)


@whitening_of.defjvp
def _whitening_and_change(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """The derivative of W up to a rotation, which changes no Newton step.

    That of V is infinite where eigenvalues meet, as they all do once the basis is white. That of the matrix function
    V f(e) V^T is finite: in the eigenbasis, element (i, j) of dH is multiplied by the slope of f from e_i to e_j.
    """
    (hessian,), (change,) = primals, tangents
    eigenvalues, eigenvectors = jnp.linalg.eigh(hessian)
    rotated_change = eigenvectors.T @ (change + change.T) / 2 @ eigenvectors

    def f(eigenvalues: Eigenvalues) -> Eigenvalues:
        return 1 / _root_magnitudes(eigenvalues)

    values, diagonal_change = jax.jvp(f, (eigenvalues,), (jnp.diag(rotated_change),))
    gaps = eigenvalues[:, None] - eigenvalues
    meet = jnp.abs(gaps) <= jnp.sqrt(jnp.finfo(gaps.dtype).eps) * jnp.abs(eigenvalues)
    tangent_slopes = jnp.diag(jax.jacfwd(f)(eigenvalues))
    slopes = jnp.where(meet, tangent_slopes, (values[:, None] - values) / jnp.where(meet, 1, gaps))
    on_diagonal = jnp.eye(len(values), dtype=bool)
    function_change = jnp.where(on_diagonal, diagonal_change, slopes * rotated_change)
    return eigenvectors / _root_magnitudes(eigenvalues), eigenvectors @ function_change


def _root_magnitudes(eigenvalues: Eigenvalues) -> Eigenvalues:
    magnitudes = jnp.abs(eigenvalues)
    floor = jnp.maximum(_EIGENVALUE_FLOOR * magnitudes.max(), jnp.finfo(magnitudes.dtype).tiny)
    return jnp.sqrt(jnp.maximum(magnitudes, floor))
