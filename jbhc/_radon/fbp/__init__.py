"""Filtered back-projection (FBP).

    inverse         `fbp`, and the direct back-projection of a plane. Start here
    filtering       The ramp filter and its windows, the field of view, and where a point falls on a filtered view
    fourier         A large plane, by the Fourier-slice theorem
    feldkamp        A volume (FDK); on `ladder`, and on `sectors` for a large one
    points          Scattered points
    reconstruction  A `Scan` that need not be in memory, nor on a circle
    truncation      The padding of a specimen that is wider than the detector

A new window is a line in `filtering.WINDOWS`.
"""
