"""Whether a correction did any good, and how much it left, with no truth at hand.

Each file builds on those above it:

    resolution      The reduced scans on which a correction is fitted and weighed
    weighing        Whether to apply it: the `Evidence`
    artifact_left   What the finished image still has, and edges that only it has
    verdict         What it all means to the user
"""
