"""Whether an image is flat, and whether a correction did any good, with no truth at hand.

Each file builds on those above it:

    resolution      The reduced scans on which that is worked out
    flat_regions    An image, cut at its edges
    pairs           Points in those regions that should have one grey value
    weighing        Measurements before and after a correction: the `Evidence`
    invented_edges  Edges that only the corrected image has
    verdict         What it all means to the user
"""
