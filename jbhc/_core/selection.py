"""Some of the views or cells of either kind of geometry. Every point keeps its place in mm."""

from typing import TypeVar

import jax
import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.vectors import AnyGeometry, VectorGeometry
from jbhc._util.arrays import Indices

Kind = TypeVar("Kind", Geometry, VectorGeometry, AnyGeometry)


def select_views(geometry: Kind, views: Indices | slice) -> Kind:
    """These views alone, in this order."""
    if isinstance(geometry, VectorGeometry):
        return jax.tree.map(lambda vectors: vectors[views], geometry)
    return geometry.replace(angles_deg=geometry.angles_deg[views])


def select_cells(geometry: Kind, rows: int, columns: int, first_row: float = 0, first_column: float = 0) -> Kind:
    """So many rows and columns from these on. The first need not be whole, which shifts the detector."""
    if isinstance(geometry, VectorGeometry):
        across = first_column + (columns - geometry.columns) / 2
        down = first_row + (rows - geometry.rows) / 2
        detector = geometry.detector + across * geometry.column_step
        if geometry.row_step is not None:
            detector = detector + down * geometry.row_step
        return geometry.replace(detector=detector, rows=rows, columns=columns)
    return geometry.replace(
        rows=rows,
        columns=columns,
        axis_column=geometry.axis_column - first_column,
        mid_row=geometry.mid_row - first_row,
    )


def binned_cells(geometry: Kind, bin_rows: int, bin_columns: int) -> Kind:
    """One cell for each whole bin of so many rows and columns, counted from cell (0, 0)."""
    rows = geometry.rows // bin_rows
    columns = geometry.columns // bin_columns
    if isinstance(geometry, VectorGeometry):
        whole_bins = select_cells(geometry, rows * bin_rows, columns * bin_columns)
        row_step = None if geometry.row_step is None else geometry.row_step * bin_rows
        column_step = geometry.column_step * bin_columns
        return whole_bins.replace(rows=rows, columns=columns, row_step=row_step, column_step=column_step)
    return geometry.replace(
        columns=columns,
        rows=rows,
        detector_pitch=geometry.detector_pitch * bin_columns,
        axis_column=np.clip((geometry.axis_column + 0.5) / bin_columns - 0.5, 0, columns - 1),
        mid_row=(geometry.mid_row - (bin_rows - 1) / 2) / bin_columns,
    )
