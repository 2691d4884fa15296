"""Calibration: the scanner under which references of named materials would give what was measured.

A round corrects each reference with the present scanner, takes its outlines from that image, and fits the scanner to
the rays through those outlines. No shape is assumed.

    fit         The rounds, the refusal of a reference that does not fit, and the uncertainty. Start here
    references  From a scan or a wedge to groups of like rays
    model       What is fitted, and the objective
"""
