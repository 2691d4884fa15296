"""The symmetry by which lines through a square spectrum share their interpolation weights.

Mirrored or transposed, every line through the origin lies between 0 and 45 degrees. So one "folded" angle b in that
range stands for four lines, each in its own octant of the spectrum:

    octant   0    1     2        3
    angle    b    -b    90 - b   b - 90

The other four octants point left. They hold the conjugates of these, since the image is real.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jbhc._util.arrays import HostVector, Indices

OCTANTS = 4
# Folded angles that agree to so many decimals of a degree are one. More would let rounding keep them apart.
_DECIMALS = 5


class FoldedViews(NamedTuple):
    """Where each view's line is found among the folded angles."""

    angles_deg: HostVector  # the distinct folded angles
    lines: Int[np.ndarray, " view"]  # OCTANTS x the index of the view's folded angle + its octant
    signs: Float[np.ndarray, "view 1"]  # -1 where the view points left and so takes the conjugate, and else 1


def fold(angles_deg: HostVector) -> FoldedViews:
    """Evenly spaced views fold together in fours; irregular ones gain nothing."""
    rightward = (angles_deg + 90) % 180 - 90
    was_turned = np.cos(np.radians(angles_deg - rightward)) < 0
    signs = np.where(was_turned, -1.0, 1.0)[:, None]

    folded = 45 - np.abs(45 - np.abs(rightward))
    distinct, index = np.unique(np.round(folded, _DECIMALS), return_inverse=True)
    octant = 2 * (np.abs(rightward) > 45) + (rightward < 0)
    return FoldedViews(distinct, (OCTANTS * index + octant).astype(np.int32), signs)


class Frequencies(NamedTuple):
    """Whole frequencies of the image's two-dimensional FFT."""

    down: Int[np.ndarray, "cell octant"]  # along the image's first axis, which runs against y
    right: Int[np.ndarray, "cell octant"]


def unfold(across: Indices, along: Indices) -> Frequencies:
    """The counterparts in each octant of cells of the folded spectrum, where a line runs along (cos b, sin b).

    `along` is the first of those coordinates, and `across` the second.
    """
    down = np.stack([-across, across, -along, along], 1)
    right = np.stack([along, along, across, across], 1)
    return Frequencies(down, right)
