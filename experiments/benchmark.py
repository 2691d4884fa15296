"""Speed as ratios to peers timed in the same run. Needs the `benchmark` extra and an idle machine."""

import argparse
import time

import jax
import numpy as np
from common import table

import jbhc
from jbhc import physics


def seconds(work, repeats):
    """The median time of `work`, after one run that compiles and warms up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def error(got, exact):
    return float(np.linalg.norm(got - exact) / np.linalg.norm(exact))


def astra_operator(geometry, grid):
    import astra

    angles, pitch = np.radians(geometry.angles_deg), geometry.detector_pitch
    volume = astra.create_vol_geom(grid.size, grid.size, *[-grid.radius, grid.radius] * 2)
    if geometry.is_parallel:
        kind, rays = "linear", astra.create_proj_geom("parallel", pitch, geometry.columns, angles)
    else:
        distances = geometry.source_to_axis, geometry.source_to_detector - geometry.source_to_axis
        kind, rays = "line_fanflat", astra.create_proj_geom("fanflat", pitch, geometry.columns, angles, *distances)
    return astra.OpTomo(astra.create_projector(kind, rays, volume))


def operators():
    grid = jbhc.Grid(512, 0.1)
    phantom = physics.Phantom().add(physics.Ellipsoid(1, -1, 23, 19, 25), "Al")
    for x, y, a, b in [(9, 4, 5, 2), (-8, -6, 3, 3), (0, 10, 1, 2)]:
        phantom = phantom.add(physics.Ellipsoid(x, y, a, b, 60), "Al", -1)
    image = phantom.fractions(grid)[0].astype(np.float32)

    def compare(geometry):
        ours, peer, exact = jbhc.Radon(geometry, grid), astra_operator(geometry, grid), phantom.lengths(geometry)[0]
        fast, slow = seconds(lambda: ours.T(ours(image)), 30), seconds(lambda: peer.BP(peer.FP(image)), 2)
        errors = (f"{error(project(image), exact):.1e}" for project in (ours, peer.FP))
        return f"{geometry.beam}, {geometry.views} views", fast, slow, slow / fast, *errors

    geometries = [
        jbhc.Geometry(np.arange(720) / 4, 512, 0.1),
        jbhc.Geometry(np.arange(720) / 2, 512, 0.2, 150, 300),
    ]
    headings = ["Beam", "jbhc, s", "ASTRA, s", "Ratio", "jbhc error", "ASTRA error"]
    table("Project + transpose at 512^2; error against exact chords", headings, map(compare, geometries))


BENCHMARKS = {"operators": operators}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(BENCHMARKS)}; all by default")
    for name in parser.parse_args().names or BENCHMARKS:
        BENCHMARKS[name]()
