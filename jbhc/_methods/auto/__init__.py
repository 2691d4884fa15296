"""`auto`: blind correction of a part of any materials.

It repeats one round until the correction settles. A round reconstructs the present projections, cuts the image into
flat regions and into bands of grey, and fits the physical model under which each region would be flat. Each ray is
then solved under that model, which gives the next round's projections. Last, evidence that no fit has used says
whether the correction is applied.

There are four resolutions of the scan:

    whole    As it was measured. It is only corrected, at the end.
    working  A small one, on which most rounds are run.
    fine     A larger one, for the last two rounds of a part of several materials.
    coarse   A tiny one, on which a round works out how its image would change with the model.

A new rival model, such as one more kind of stray signal, goes in `search._best_model`, and its parameters in `model`.

    method      Search, judge, and apply or decline. Start here.
    search      The rounds, and the choice between rival models
    rounds      One round: its objective and its fit
    stage       The two reduced scans on which rounds are run
    bands       An image as a sum of soft bands of grey
    model       What is fitted: spectrum, bands, glare and scatter
    terms       The terms of the objective
    user_terms  The user's own terms, and the fit that honours them
    rays        Solving each ray under a fitted model
    applying    From the fit on a reduced scan to the correction of the whole one
    starvation  Smoothing rays that have few photons
"""

from jbhc._methods.auto.method import auto as auto
