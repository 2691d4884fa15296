"""Correct this scan twice, and print as JSON each run's seconds, and the count and seconds of what was compiled."""

import json
import sys
from collections import defaultdict

import jax
from common import once

import jbhc

programs = defaultdict(lambda: [0, 0.0])


def note(event, seconds, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        cost = programs[fun_name.removeprefix("jit(").removesuffix(")")]
        cost[:] = cost[0] + 1, cost[1] + seconds


jax.config.update("jax_enable_compilation_cache", False)
jax.monitoring.register_event_duration_secs_listener(note)
scan, correct = jbhc.load(sys.argv[1]), jbhc.correct
first, second = (once(lambda: correct(scan, size=512).image) for _ in range(2))
print(json.dumps({"first": first, "second": second, "programs": programs}))
