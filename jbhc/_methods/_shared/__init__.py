"""Parts that several methods are built from.

statistics              How much each ray can be trusted
customisation           What a researcher may change in a model-based method, and the solve that honours it
linearisation           From a fit to corrected projections
scanner_frames          A whole scan, corrected under a `Scanner` as it is read
resampling              From a reduced scan's rays to the whole one's
known, uncertainty      Correcting under a known scanner and materials; how far a calibration's errors move that
mac_family, mac_priors  What the `mac` methods share
two_materials           What the methods for a light and a dense material share, with `flattening`
"""
