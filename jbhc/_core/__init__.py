"""What was measured, and how.

    geometry        `Geometry`: where the rays run in a circular scan
    vectors         `VectorGeometry`: the same, with a source and a detector for each view. It rests on
      poses           their arithmetic, and the circle that is nearest to them
      other_toolkits  ASTRA's and CIL's descriptions of them
    grid            `Grid`: the pixels or voxels of an image
    frames          Projections that are read only when asked for
    scan            `Scan`: frames, their geometry, and what was done to them
    curves          Corrections of a ray's log attenuation, as a table or a polynomial

A new source or transformation of projections is a subclass of `Frames`, kept beside the code that needs it. A new
kind of curve goes in `curves`, and in the table by which `_results.reuse` reads a result back.
"""
