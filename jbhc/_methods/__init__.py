"""The correction methods: each is a function from a `Job` and its options to an `Outcome`."""
