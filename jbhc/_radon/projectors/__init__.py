"""The operators from an image to its line integrals.

    fast     `Radon`, which picks a plan from one of two files:
      planes   parallel and fan beams, by the Fourier-slice theorem
      cone     a circular cone beam
    direct   `DirectRadon`, ray by ray, for any geometry
    sharded  `ShardedRadon`: either of them on several devices

A new operator is a subclass of `Operator` with a `project` method, in a file of its own. A new fast path for one kind
of beam is a plan, and a line in `fast`.
"""
