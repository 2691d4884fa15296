"""What was measured, and how.

    geometry  `Geometry`: where the rays run
    vectors   `VectorGeometry`: the same, with a source and a detector for each view. It rests on
      poses                        their arithmetic
      nearest_circle               the `Geometry` that is nearest to them
      astra_vectors, cil_vectors   ASTRA's and CIL's descriptions of them
    selection Some of the views or cells of either
    grid      `Grid`: the pixels or voxels of an image
    frames    Projections that are read only when asked for
    scan      `Scan`: frames, their geometry, and what was done to them
    curves    Corrections of a ray's log attenuation, as a table or a polynomial

A new source or transformation of projections is a subclass of `Frames`, kept beside the code that needs it. A new
kind of curve goes in `curves`, and in the table by which `_export` reads a result back.
"""
