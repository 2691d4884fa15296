"""How small a change may be nothing but rounding, so that steps do not take it for progress or for failure."""

import jax.numpy as jnp

from jbhc._util.arrays import Scalar

# The rounding error allowed in a large sum, in machine epsilons. It is a chosen value: a smaller one reports a solve
# that has converged as stalled, and a larger one hides a wrong gradient.
_EPSILONS_OF_A_SUM = 1000
# A chosen divisor that leaves about 33 epsilons, for where the whole allowance would excuse too much.
TIGHTENING = 30


def rounding(value: Scalar) -> Scalar:
    """A change of an objective that may be nothing but rounding."""
    return _EPSILONS_OF_A_SUM * jnp.finfo(value.dtype).eps * jnp.abs(value)


def tight_rounding(value: Scalar) -> Scalar:
    """A smaller allowance than `rounding`."""
    return rounding(value) / TIGHTENING


def resolution(value: Scalar) -> Scalar:
    """One machine epsilon of the value: a smaller change cannot show in it."""
    return rounding(value) / _EPSILONS_OF_A_SUM
