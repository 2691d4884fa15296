"""Two scans of one part at different voltages, each with its calibration. No material is named.

Away from K-edges any material attenuates as some mixture of graphite and titanium does (Alvarez and Macovski 1976). Two
measurements of a ray give both amounts, and so its attenuation at any energy. The effective atomic number and the
electron density follow as in SIRZ (Azevedo and others 2016), by interpolation between the elements.

    method        The steps in their order, the checks and the uncertainty. Start here
    registration  Bringing the second scan's rays onto the first's
    basis         Solving each ray for the two amounts, and from their images to the three results
"""

from jbhc._methods.two_energies.method import two_energies as two_energies
