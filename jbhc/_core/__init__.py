"""What was measured, and how.

    geometry  `Geometry`: where the rays run
    grid      `Grid`: the pixels or voxels of an image
    frames    Projections that are read only when asked for
    scan      `Scan`: frames, their geometry, and what was done to them
    curves    Corrections of a ray's log attenuation, as a table or a polynomial

A new source or transformation of projections is a subclass of `Frames`, kept beside the code that needs it. A new
kind of curve goes in `curves`, and in the table by which `_export` reads a result back.
"""
