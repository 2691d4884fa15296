"""Speed as ratios to peers timed in the same run. Needs the `benchmark` extra and an idle machine.

JBHC_DATA names the folder of measured scans (see docs/contributing.md); rows that need it are left out without it.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import benchmark_scans
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import profile_kernels
import tifffile
from common import error, measured, once, seconds, table
from peers import astra_operator, mbirjax_model

import jbhc
from jbhc import models, objective, physics

GRID = jbhc.Grid(512, 0.1)
PARALLEL = jbhc.Geometry(np.arange(720) / 4, 512, 0.1)
HERE = Path(__file__).parent


def ellipses():
    phantom = physics.Phantom().add(physics.Ellipsoid(1, -1, 23, 19, 25), "Al")
    for x, y, a, b in [(9, 4, 5, 2), (-8, -6, 3, 3), (0, 10, 1, 2)]:
        phantom = phantom.add(physics.Ellipsoid(x, y, a, b, 60), "Al", -1)
    return phantom, phantom.fractions(GRID)[0].astype(np.float32)


def pair_row(work, geometry):
    (phantom, image), ours, peer = ellipses(), jbhc.Radon(geometry, GRID), astra_operator(geometry, GRID)
    exact, held = phantom.lengths(geometry)[0], jnp.asarray(image)
    fast, slow = seconds(lambda: ours.T(ours(held)), lambda: peer.BP(peer.FP(image)), repeats=(30, 1))
    errors = f"Error against exact chords {error(ours(image), exact)}; ASTRA's {error(peer.FP(image), exact)}"
    return work, fast, slow, f"{slow / fast:.0f} x ASTRA", errors


def gradient_and_pair():
    radon, image = jbhc.Radon(PARALLEL, GRID, mask=True), jnp.asarray(0.05 * ellipses()[1])
    terms = [objective.LeastSquares(radon(image)), objective.NegativityPenalty(1.0), objective.LogBarrier(1.0, 1.002)]
    total, spectrum = jbhc.Objective(radon, terms), jnp.full(17, 1 / 17)

    @eqx.filter_jit
    def value_and_gradient(total, image, spectrum):
        def value(image, spectrum):
            return total(jbhc.Unknowns(image, models.MassAttenuation(spectrum, models.geometric_grid())))

        return jax.value_and_grad(value, (0, 1))(image, spectrum)

    return lambda: value_and_gradient(total, image, spectrum), lambda: radon.T(radon(image))


def gradient_row():
    both, pair = seconds(*gradient_and_pair(), repeats=(20, 20))
    return "Value and gradient of `mac`'s objective", both, pair, f"{both / pair:.2f} x our pair", ""


def command_rows(folder):
    """Rows of the table, and where each second run's time goes."""
    peer, image, rows, profiles = astra_operator(PARALLEL, GRID), ellipses()[1], [], []
    for work, (make, options) in benchmark_scans.COMMANDS.items():
        if (scan := make(folder)) is None:
            continue
        arguments = ["correct", scan, "-o", folder / "out", "--overwrite", "-q", *options.split()]
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
        command = partial(measured, [sys.executable, "-m", "jbhc", *arguments], settings)
        first, _ = command()
        pairs_and_runs = [(once(lambda: peer.BP(peer.FP(image))), command()[0]) for _ in range(3)]
        pair, second = np.median(pairs_and_runs, axis=0)
        note = f"The first run, which compiles, takes {first / pair:.1f}"
        rows.append((work, second, pair, f"{second / pair:.1f} pairs", note))
        shares = subprocess.check_output([sys.executable, HERE / "profile_command.py", *arguments], env=settings)
        profiles.append({"Seconds in": work} | json.loads(shares))
    return rows, profiles


def help_row():
    program = (
        "import sys, jbhc.cli\ntry: jbhc.cli.main(['--help'])\nfinally: print('jax' in sys.modules, file=sys.stderr)"
    )
    start = time.perf_counter()
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr.strip()
    return "`jbhc --help`", time.perf_counter() - start, "", "imports JAX" if said == "True" else "no JAX", ""


def speed():
    rows = [
        pair_row("Parallel project + adjoint, 512^2, 720 views", PARALLEL),
        pair_row("Fan, the same", jbhc.Geometry(np.arange(720) / 2, 512, 0.2, 150, 300)),
        pair_row("Fan, 60 views", jbhc.Geometry(np.arange(60) * 6, 512, 0.2, 150, 300)),
        gradient_row(),
    ]
    with tempfile.TemporaryDirectory() as folder:
        commands, profiles = command_rows(Path(folder))
    rows = [*rows, *commands, help_row()]
    table("Speed", ["Work", "jbhc, s", "Peer, s", "Ratio", "Note"], rows)
    table("Where a second run's time goes", list(profiles[0]), [profile.values() for profile in profiles])


def cone_row(size):
    """A fan of 28 degrees, with 5 views for each 8 columns."""
    views = size * 5 // 8
    geometry = jbhc.Geometry(np.arange(views) * 360 / views, size, 200 / size, 200, 400, rows=size)
    radon = jbhc.Radon(geometry)
    peer = mbirjax_model(geometry, radon.grid)
    shape = physics.Ellipsoid(2, -1, 42, 36, 20, c=44)
    volume = jnp.asarray(physics.Phantom().add(shape, "Al").fractions(radon.grid, 2)[0], "float32")
    sinogram, theirs = radon(volume), jnp.moveaxis(volume, 0, -1)
    works = lambda: radon(volume), lambda: radon.T(sinogram), lambda: jbhc.fbp(sinogram, geometry)
    ahead, back, fdk = seconds(*works, repeats=(2, 2, 3))
    (slow,) = seconds(lambda: peer.back_project(peer.forward_project(theirs)), rounds=1)
    pair = ahead + back
    return [
        f"{size}^3",
        views,
        ahead,
        back,
        fdk,
        pair / fdk,
        slow,
        slow / pair,
        error(sinogram, shape.chords(geometry)),
    ]


def cone():
    rows = [cone_row(size) for size in (128, 192, 256)]
    headings = ["Volume", "Views", "`Radon`, s", "`Radon.T`, s", "FDK, s", "Both, in FDKs", "MBIRJAX's two, s", "Ratio"]
    table("Cone beam", [*headings, "Error against exact chords"], rows)
    small, large = (np.array([row[2] + row[3], row[4], row[6]]) for row in (rows[0], rows[-1]))
    table("Growth from 128^3 to 256^3, which is 16 times the work", ["Our two", "FDK", "MBIRJAX's"], [large / small])


def first_answer():
    """`jbhc.correct` twice in a new process, with no compiled code on disk."""
    if (path := benchmark_scans.helsinki_disc()) is None:
        return
    found = json.loads(subprocess.check_output([sys.executable, HERE / "profile_compiling.py", path]))
    first, second, programs = found["first"], found["second"], found["programs"]
    row = first, second, first / second, sum(count for count, _ in programs.values())
    table("The first `correct` of a process", ["First, s", "Second, s", "Ratio", "Programs"], [row])
    dearest = sorted(programs.items(), key=lambda item: -item[1][1])[:8]
    table("The dearest to compile", ["Function", "Programs", "Seconds"], [(name, *cost) for name, cost in dearest])


def batch():
    """The difference between a batch of five copies of a slice and a batch of one, with compiled code on disk."""
    if (path := benchmark_scans.helsinki_disc()) is None:
        return
    peer, image, rows = astra_operator(PARALLEL, GRID), ellipses()[1], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scans = [shutil.copy(path, folder / f"disc-{number}.mat") for number in range(5)]

        def timed(scans, *options):
            output = tempfile.mkdtemp(dir=folder)
            command = [sys.executable, "-m", "jbhc", "batch", *scans, "-o", output, "-q", "--size", "512", *options]
            return measured(command)[0], Path(output, "disc-0")

        _, earlier = timed(scans[:1])
        for work, options in {"`jbhc batch`": [], "With `--like`": ["--like", earlier]}.items():
            timed(scans[:1], *options)
            (one, _), (five, _) = timed(scans[:1], *options), timed(scans, *options)
            (pair,) = seconds(lambda: peer.BP(peer.FP(image)), rounds=2)
            rows.append((work, (five - one) / 4, pair, (five - one) / 4 / pair))
    table("A further Helsinki slice", ["Work", "jbhc, s", "ASTRA's pair, s", "Pairs"], rows)


def kernels():
    gradient, pair = gradient_and_pair()
    rows = [
        ["Parallel project + adjoint", *profile_kernels.shares(lambda: seconds(pair, repeats=(10,)))],
        ["Value and gradient", *profile_kernels.shares(lambda: seconds(gradient, repeats=(10,)))],
    ]
    with tempfile.TemporaryDirectory() as folder:
        if path := benchmark_scans.casting_2013(Path(folder)):
            solved = partial(jbhc.correct, jbhc.load(path), "mac", max_iterations=30)
            rows.append(["`mac`'s solver, 1024^2", *profile_kernels.shares(solved, "burst")])
    table("Compiled code by kind of kernel", ["Per cent in", *profile_kernels.KINDS], rows)


def one_size(size):
    """In a process of its own, so that the peak memory is this size's."""
    geometry = jbhc.Geometry(np.arange(size * 45 // 32) * 128 / size, size, 1.0)
    radon, image = jbhc.Radon(geometry), jnp.ones((size, size))
    plan, sinogram = radon._plan, radon(image)

    @jax.jit
    def transforms(rows, columns, lines):
        return jnp.fft.rfft(rows), jnp.fft.fft(columns), jnp.fft.irfft(lines, plan.period)

    shapes = (size, plan.padded), (plan.padded // 2 + 1, plan.padded), (geometry.views, plan.period // 2 + 1)
    inputs = jnp.ones(shapes[0]), jnp.ones(shapes[1], "complex64"), jnp.ones(shapes[2], "complex64")
    outputs, back = transforms(*inputs), jax.jit(lambda inputs, outputs: jax.vjp(transforms, *inputs)[1](outputs))
    works = lambda: radon.T(radon(image)), lambda: (jax.block_until_ready(transforms(*inputs)), back(inputs, outputs))
    pair, ffts = seconds(*works, repeats=(5, 5))
    (inverse,) = seconds(lambda: jbhc.fbp(sinogram, geometry), rounds=1)
    return [f"{size}^2", geometry.views, pair, ffts, pair / ffts, inverse]


def scaling():
    rows = []
    for size in (256, 512, 1024, 2048):
        with tempfile.TemporaryFile() as said:
            _, peak = measured([sys.executable, __file__, "--one-size", str(size)], stdout=said)
            said.seek(0)
            rows.append([*json.load(said), peak])
    headings = ["Image", "Views", "Project + adjoint, s", "Its FFTs alone, s", "Ratio", "FBP, s", "Peak memory, GiB"]
    table("Parallel beam by size", headings, rows)


def frames():
    curve = physics.Wedge.simulated("steel", physics.tube_spectrum(160), np.arange(2, 9)).curve()
    frame, count = np.random.default_rng(0).uniform(0, 3, (1024, 1024)).astype(np.float32), 100
    with tempfile.TemporaryDirectory() as name:
        source, target = Path(name, "in"), Path(name, "out")
        source.mkdir()
        for index in range(count):
            tifffile.imwrite(source / f"{index:03}.tif", frame)

        def timed(work):
            shutil.rmtree(target, ignore_errors=True)
            start = time.perf_counter()
            work(source, target)
            return (time.perf_counter() - start) / count

        works = lambda *folders: jbhc.io.correct_frames(curve, *folders), shutil.copytree
        corrected, copied = np.median([[timed(work) for work in works] for _ in range(5)], axis=0)
    row = corrected, copied, corrected / copied
    table("Lifton's correction of a 1024^2 frame, from file to file", ["Correct, s", "Copy, s", "Ratio"], [row])


BENCHMARKS = {work.__name__: work for work in (speed, cone, first_answer, batch, kernels, scaling, frames)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--one-size", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.one_size:
        print(json.dumps(one_size(given.one_size)))
    for name in [] if given.one_size else given.names or BENCHMARKS:
        BENCHMARKS[name]()
