"""What was measured, and how: the geometry, the grid, the frames and the scan."""
