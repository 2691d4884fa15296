"""`auto-tv`: blind correction of a part of any materials, from few views or a narrow range of angles.

The image and `auto`'s physical model are fitted together, in rounds. A round cuts the present image into bands of grey
and flat regions, which say what each ray passes through and what should be uniform, and then lowers one objective.

    method         The order of the rounds, and the result with its warnings. Start here.
    rounds         The objective of a round, from the toolkit's terms and two of its own
    state          What passes from round to round, and from a coarse grid to a finer one
    beam           The forward model of a round, and the prior on it
    scales         The weights of the data and of the priors, from the noise
    missing_views  Filling in a missing wedge, and fitting the beam again with the missing views predicted
"""

from jbhc._methods.auto_tv.method import auto_tv as auto_tv
