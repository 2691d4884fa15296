"""An operator whose views are shared out among several devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jbhc._core.grid import Grid
from jbhc._core.vectors import AnyGeometry, select_views
from jbhc._radon.operator import Operator, check_not_swapped, guarded
from jbhc._radon.projectors.direct import DirectRadon
from jbhc._radon.projectors.fast import Radon
from jbhc._util.arrays import Image, Indices, Sinogram

_BY_VIEW = PartitionSpec("view")
_EVERYWHERE = PartitionSpec()


class ShardedRadon(Operator):
    """The same operator, with each device projecting its own run of views; it takes the original's place anywhere.

    Every device holds the whole image, and the adjoint sums over them. Where the devices divide the views
    evenly, the sinogram is sharded along its first axis. In a fan beam each device repeats the parallel
    projection that `Radon` rebins, so there it saves little time. It has a derivative with respect to its geometry
    if the original has.

    Args:
        operator: A `Radon` or a `DirectRadon`.
        devices: By default `jax.devices()`.

    Example:
        >>> import numpy as np
        >>> from jbhc import DirectRadon, Geometry, ShardedRadon
        >>> radon = DirectRadon(Geometry([0.0, 90.0], columns=4, detector_pitch=1.0))
        >>> ShardedRadon(radon)(np.ones((4, 4))).shape
        (2, 4)
    """

    geometry: AnyGeometry
    grid: Grid = eqx.field(static=True)
    mask: bool = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)
    # Both are None for a `DirectRadon`, whose parts are made as it runs, so that they follow `geometry`.
    _planned_parts: Operator | None
    _planned_for: AnyGeometry | None

    def __init__(self, operator: Radon | DirectRadon, devices: Sequence[Any] | None = None) -> None:
        self.geometry = operator.geometry
        self.grid = operator.grid
        self.mask = operator.mask
        self.mesh = Mesh(np.array(devices or jax.devices()), ("view",))
        self._planned_parts = None
        self._planned_for = None
        if not isinstance(operator, DirectRadon):
            operator._check_geometry()
            self._planned_parts = jax.device_put(self._parts(type(operator)), NamedSharding(self.mesh, _BY_VIEW))
            self._planned_for = self.geometry

    def _check_geometry(self) -> None:
        if self._planned_for is not None:
            check_not_swapped(self.geometry, self._planned_for)

    def _of_views(self, views: Indices) -> Operator:
        kind: Callable[..., Any] = DirectRadon if self._planned_parts is None else Radon
        operator = kind(select_views(self.geometry, views), self.grid, mask=self.mask)
        return ShardedRadon(operator, list(self.mesh.devices))

    def _parts(self, kind: Callable[..., Operator]) -> Operator:
        """One operator a device, stacked along the first axis of every leaf."""
        # The last view is repeated until every device has as many.
        views = np.pad(np.arange(self.geometry.views), (0, -self.geometry.views % self.mesh.size), "edge")
        parts = [
            kind(select_views(self.geometry, own), self.grid, mask=self.mask)
            for own in views.reshape(self.mesh.size, -1)
        ]
        return jax.tree.map(_stacked, *parts)

    def project(self, image: Image) -> Sinogram:
        def project_own_views(stack_of_one: Operator, image: Image) -> Sinogram:
            part = jax.tree.map(lambda leaf: leaf[0], stack_of_one)
            return part.project(image)

        parts = self._planned_parts or self._parts(DirectRadon)
        if self._planned_for is not None:
            image = guarded(image, self.geometry, self._planned_for, parts)
        on_each_device = jax.shard_map(
            project_own_views, mesh=self.mesh, in_specs=(_BY_VIEW, _EVERYWHERE), out_specs=_BY_VIEW, check_vma=False
        )
        return on_each_device(parts, image)[: self.geometry.views]


def _stacked(*leaves: Any) -> Array:
    """One leaf of every part. Tables of different lengths are filled up with zeros, which a plan must ignore."""
    largest_shape = np.max([np.shape(leaf) for leaf in leaves], axis=0)

    def filled(leaf: Any) -> Any:
        if np.ndim(leaf) == 0:
            return leaf
        return jnp.pad(leaf, [(0, gap) for gap in largest_shape - leaf.shape])

    return jnp.stack([filled(leaf) for leaf in leaves])
