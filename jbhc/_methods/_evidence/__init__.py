"""Whether a correction did any good, with no truth at hand."""
