"""The correction methods: one file or folder each, named as the method is.

A method is a function of the same name, from a `Job` and its options to an `Outcome`; `base.py` has both.
`known_spectrum.py` is the shortest to start from. A new one also gets a record in `_pipeline/catalogue.py`, and with
that preparation, the report and the command. `jbhc.methods` offers users the same protocol and parts.

    apply       Reuses a stored correction; the command of that name runs it
    calibrate/  No correction, but the fit of a scanner to a reference; `calibrated` corrects with the result
    _shared/    Parts that several methods are built from
    _evidence/  Whether a correction did any good
"""
