"""Where compiled code spends its time, by kind of kernel, from JAX's profiler."""

import tempfile
from collections import Counter
from pathlib import Path

import jax

# A kernel is of the first kind that has a word of its name.
KINDS = {
    "FFTs": ["fft"],
    "Exponentials": ["exponential"],
    "Matrix products and sums": ["dot", "ynn", "reduce"],
    "Scatters, copies and padding": ["scatter", "gather", "copy", "pad", "wrapped", "concatenate", "dynamic"],
    "Interpolation and other arithmetic": [""],
}


def shares(work, module=""):
    """Per cent for each kind, in the compiled functions whose name holds `module`."""
    jax.block_until_ready(work())
    options, times = jax.profiler.ProfileOptions(), Counter()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(work())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for event in (event for plane in profile.planes for line in plane.lines for event in line.events):
        facts = dict(event.stats)
        if "hlo_op" in facts and module in facts["hlo_module"] and not event.name.startswith(("end:", "while", "call")):
            kind = next(kind for kind, words in KINDS.items() if any(word in event.name for word in words))
            times[kind] += event.duration_ns
    return [round(100 * times[kind] / times.total()) for kind in KINDS]
