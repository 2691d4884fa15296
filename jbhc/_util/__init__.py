"""What every package needs, and none of it about CT.

    errors    `InputError`, and `MethodError` for a user's method that fails
    arrays    The names of array shapes; counting, slices, and recognising an array that was computed twice
    limits    Limits on size, the memory at hand, and threads
    programs  `kept_jit`: compiled functions that outlast the process
    progress  Progress bars
    tracing   Telling traced values from concrete ones, and work in float64
    version   The package's version

A helper goes here only if several packages use it and it imports none of them.
"""
