"""The monochromatic model."""

import equinox as eqx

from jbhc._util.arrays import Rays


class Linear(eqx.Module):
    """y = p: no beam hardening, as ordinary reconstruction assumes. It has no parameters."""

    def __call__(self, paths: Rays) -> Rays:
        """The log attenuation y, which is the line integrals p themselves."""
        return paths
