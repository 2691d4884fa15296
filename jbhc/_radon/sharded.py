"""An operator whose views are shared out among several devices."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.direct import DirectRadon
from jbhc._radon.fast import Radon
from jbhc._radon.operator import Operator
from jbhc._util.arrays import Image, Sinogram

_BY_VIEW, _EVERYWHERE = PartitionSpec("view"), PartitionSpec()


def _stacked(*leaves: Any) -> Array:
    """Tables of different lengths are filled up with zeros, which add nothing."""
    shape = np.max([np.shape(leaf) for leaf in leaves], axis=0)
    return jnp.stack(
        [jnp.pad(leaf, [(0, gap) for gap in shape - leaf.shape]) if shape.size else leaf for leaf in leaves]
    )


class ShardedRadon(Operator):
    """The same operator, with each device projecting its own run of views; it takes the original's place anywhere.

    Every device holds the whole image, and the transpose sums over them. Where the devices divide the views
    evenly, the sinogram is sharded along its first axis. In a fan beam each device repeats the parallel
    projection that `Radon` rebins, so there it saves little time.

    Args:
        operator: A `Radon` or a `DirectRadon`.
        devices: By default `jax.devices()`.
    """

    geometry: Geometry
    grid: Grid = eqx.field(static=True)
    mask: bool = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)
    _parts: Operator  # one operator a device, stacked along the first axis of every leaf

    def __init__(self, operator: Radon | DirectRadon, devices: Sequence[Any] | None = None) -> None:
        self.geometry, self.grid, self.mask = operator.geometry, operator.grid, operator.mask
        self.mesh = Mesh(np.array(devices or jax.devices()), ("view",))
        views = np.pad(np.arange(self.geometry.views), (0, -self.geometry.views % self.mesh.size), "edge")
        parts = [
            type(operator)(self.geometry.replace(angles_deg=self.geometry.angles_deg[own]), self.grid, mask=self.mask)
            for own in views.reshape(self.mesh.size, -1)
        ]
        stacked = jax.tree.map(_stacked, *parts)
        self._parts = jax.device_put(stacked, NamedSharding(self.mesh, _BY_VIEW))

    def project(self, image: Image) -> Sinogram:
        def own_views(parts: Operator, image: Image) -> Sinogram:
            return jax.tree.map(lambda leaf: leaf[0], parts).project(image)

        specs: dict[str, Any] = {"in_specs": (_BY_VIEW, _EVERYWHERE), "out_specs": _BY_VIEW, "check_vma": False}
        return jax.shard_map(own_views, mesh=self.mesh, **specs)(self._parts, image)[: self.geometry.views]
