"""`auto`: blind correction of a part of any materials.

It repeats one round until the correction settles. A round segments the present image, fits the scanner and the
materials under which each flat region would have one grey, and solves each ray under that model.

There are four resolutions of the scan:

    whole    As it was measured. It is only corrected, at the end.
    working  A small one, on which most rounds are run.
    fine     A larger one, for the last two rounds of a part of several materials.
    coarse   A tiny one, on which a round works out how its image would change with the model.

A new effect of the scanner goes in `models.Scanner`, its parameter in `model`, and its prior in `terms.UsualPhysics`.

    method      Fit, weigh the result against plain FBP, and apply it or decline. Start here.
    rounds      The loop, and one round
    model       What is fitted
    terms       The objective
    user_terms  What the user's own terms see
    correction  Solving each ray under a model, filling starved ones, and finding the blur
    outcome     From the fit on a reduced scan to the corrected whole one
"""

from jbhc._methods.auto.method import auto as auto
