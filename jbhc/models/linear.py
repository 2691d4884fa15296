"""The monochromatic model."""

import equinox as eqx

from jbhc._util.arrays import Rays


class Linear(eqx.Module):
    """y = p: no hardening, as ordinary reconstruction assumes."""

    def __call__(self, paths: Rays) -> Rays:
        return paths
