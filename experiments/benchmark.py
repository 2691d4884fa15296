"""Speed as ratios to peers timed in the same run. Needs the `benchmark` extra and an idle machine."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import tifffile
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


def rtk_fdk(sinogram, geometry, grid):
    """RTK's axis is y, and its x and z are our x and -y."""
    import itk
    from itk import RTK as rtk

    orbit = rtk.ThreeDCircularProjectionGeometry.New()
    for angle in geometry.angles_deg:
        orbit.AddProjection(float(geometry.source_to_axis), float(geometry.source_to_detector), float(angle))
    pitch = float(geometry.detector_pitch)
    frames = itk.image_from_array(np.ascontiguousarray(sinogram[:, ::-1]))
    frames.SetSpacing([pitch, pitch, 1])
    frames.SetOrigin([-geometry.axis_column * pitch, -geometry.mid_row * pitch, 0])
    volume = itk.image_from_array(np.zeros(grid.shape, np.float32))
    volume.SetSpacing([grid.pixel_size] * 3)
    volume.SetOrigin([float(grid.x()[0, 0])] * 3)
    fdk = rtk.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    fdk.SetInput(0, volume)
    fdk.SetInput(1, frames)
    fdk.SetGeometry(orbit)
    start = time.perf_counter()
    fdk.Update()
    return time.perf_counter() - start, itk.array_from_image(fdk.GetOutput()).transpose(1, 0, 2)[::-1]


PEAK_MEMORY = """
import jbhc, numpy
geometry = jbhc.Geometry(numpy.arange(360), 256, 1.0, 512, 1024, rows=256)
jbhc.fbp(numpy.ones(geometry.shape, "float32"), geometry).block_until_ready()
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def fdk():
    geometry, grid = jbhc.Geometry(np.arange(360), 256, 1.0, 512, 1024, rows=256), jbhc.Grid(256, 0.5, 256)
    shapes = physics.Ellipsoid(3, -2, 52, 44, 20, c=48), physics.Ellipsoid(20, 12, 9, z=25, c=9)
    views = (geometry.replace(angles_deg=[angle]) for angle in geometry.angles_deg)
    sinogram = np.concatenate([0.02 * sum(shape.chords(view) for shape in shapes) for view in views], dtype=np.float32)
    fast = seconds(lambda: jbhc.fbp(sinogram, geometry, grid), 1)
    slow, theirs = rtk_fdk(sinogram, geometry, grid)
    ours, seen = np.asarray(jbhc.fbp(sinogram, geometry, grid))[20:-20], grid.disc(60)
    peak = int(subprocess.check_output([sys.executable, "-c", PEAK_MEMORY])) / 2**20
    row = fast, slow, slow / fast, f"{error(ours[:, seen], theirs[20:-20][:, seen]):.1e}", peak
    table("FDK, 256^3 from 360 views", ["jbhc, s", "RTK, s", "Ratio", "Difference", "Peak memory, GiB"], [row])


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


def mbir_bhc():
    phantom = physics.Phantom().add(physics.Ellipsoid(0, 0, 90), "water")
    for x in (-35, 35):
        phantom = phantom.insert(physics.Ellipsoid(x, 0, 10), "Al", "water")
    spectrum, grid = physics.tube_spectrum(95, {"Al": 7}), jbhc.Grid(512, 250 / 512)
    scan = physics.simulate(phantom, jbhc.Geometry(np.arange(720) / 4, 1024, 0.24), spectrum)
    peer = astra_operator(jbhc.Geometry(np.arange(720) / 4, 512, grid.pixel_size), grid)
    pair = seconds(lambda: peer.BP(peer.FP(np.ones(grid.shape, np.float32))), 2)
    with tempfile.TemporaryDirectory() as name:
        jbhc.save(scan.changed(sinogram=physics.water_precorrection(spectrum)(scan.sinogram)), f"{name}/scan.npz")
        command = f"correct {name}/scan.npz -o {name}/out -q --method mbir-bhc --precorrected --size 512"
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "jbhc", *command.split(), "--pixel-size", str(250 / 512)], check=True)
        whole = time.perf_counter() - start
    table(
        "mbir-bhc on Jin's two-material phantom, whole process",
        ["jbhc, s", "ASTRA pair, s", "Pairs"],
        [(whole, pair, whole / pair)],
    )


BENCHMARKS = {"operators": operators, "fdk": fdk, "frames": frames, "mbir-bhc": mbir_bhc}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(BENCHMARKS)}; all by default")
    for name in parser.parse_args().names or BENCHMARKS:
        BENCHMARKS[name]()
