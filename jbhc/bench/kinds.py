"""Kinds of thing that labs scan, each drawn at random with its scanner's settings. Lengths are in mm.

A kind is a function from a random generator to a `Part`. A part's first material is its host. Any change to a draw
needs a new `VERSION` of the benchmark.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jbhc import physics
from jbhc._util.arrays import NumpyVector
from jbhc.physics import Ellipsoid, Material, Phantom, Polygon

EPOXY = physics.material("C21H24O4:1.2")
GLASS_EPOXY = physics.mixture({EPOXY: 42, "SiO2": 36, "CaO": 13, "Al2O3": 9}, 1.9, "glass epoxy")
CARBON_FIBRE = physics.mixture({"C": 65, EPOXY: 35}, 1.58, "carbon fibre")
SOLDER = physics.mixture({"Sn": 96.5, "Ag": 3, "Cu": 0.5}, 7.4, "solder")
BRASS = physics.mixture({"Cu": 63, "Zn": 37}, 8.44, "brass")
STAINLESS = physics.mixture({"Fe": 70, "Cr": 19, "Ni": 11}, 7.9, "stainless steel")
DENTINE = physics.mixture({"Ca10P6O26H2": 68, "C4H6N2O3": 20, "H2O": 12}, 2.1, "dentine")
SOIL = physics.mixture({"SiO2": 58, "Al2O3": 15, "Fe2O3": 5, "H2O": 22}, 1.6, "soil")
GRANITE = physics.mixture({"SiO2": 74, "Al2O3": 15, "K2O": 6, "FeO": 5}, 2.7, "granite")
SHALE = physics.mixture({"SiO2": 64, "Al2O3": 22, "FeO": 8, "K2O": 6}, 2.4, "shale")
ELECTROLYTE = physics.mixture({"Zn": 66, "KOH": 13, "H2O": 21}, 2.9, "zinc gel")
GLASS = physics.mixture({"SiO2": 73, "Na2O": 15, "CaO": 12}, 2.5, "glass")
ALUMINA, ZIRCONIA, WOOD = "Al2O3:3.9", "ZrO2:6.05", "C6H10O5:0.6"

_TRIES = 80  # to place one circle


class Part(NamedTuple):
    """A part, and the tube for it. To benchmark a kind of your own, write a function from a NumPy generator to one.

    Attributes:
        phantom: Its first material is the host, which is given a faint flaw.
        radius: In mm, of a circle about the axis that holds it all.
        kv: The tube's voltage.
        filters: The thickness in mm of each of the tube's filters.
    """

    phantom: Phantom
    radius: float
    kv: float
    filters: dict[str | Material, float]


Kind = Callable[[np.random.Generator], Part]


def rectangle(centre: complex, width: float, height: float, turn: float = 0.0) -> Polygon:
    """Centres are complex numbers; the rectangle and its centre are both turned about the axis."""
    corners = (centre + np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]).real * width / 2) * np.exp(1j * turn)
    corners += 1j * np.array([-1, -1, 1, 1]) * height / 2 * np.exp(1j * turn)
    return Polygon(np.c_[corners.real, corners.imag])


def circle(centre: complex, radius: float) -> Ellipsoid:
    return Ellipsoid(np.real(centre), np.imag(centre), radius)


def star(centre: complex, radius: float, depth: float, points: int, turn: float) -> Polygon:
    angles = np.linspace(0, 2 * np.pi, 8 * points, endpoint=False)
    outline = centre + radius * (1 + depth * np.tanh(2 * np.cos(points * angles))) * np.exp(1j * (angles + turn))
    return Polygon(np.c_[outline.real, outline.imag])


def with_tube(phantom: Phantom, centre: complex, outer: float, inner: float, material: str | Material) -> Phantom:
    return phantom.add(circle(centre, outer), material).add(circle(centre, inner), material, -1)


def packed(rng: np.random.Generator, radii: NumpyVector, reach: float, gap: float = 0.0) -> list[tuple[complex, float]]:
    """The centre and radius of each circle that found room within `reach` of the origin."""
    placed: list[tuple[complex, float]] = []
    for radius in np.sort(radii)[::-1]:
        trials = (reach - radius) * np.sqrt(rng.random(_TRIES)) * np.exp(2j * np.pi * rng.random(_TRIES))
        free = [at for at in trials if all(abs(at - other) > radius + size + gap for other, size in placed)]
        placed += [(free[0], radius)] if free else []
    return placed


def offset(rng: np.random.Generator, most: float) -> complex:
    return complex(*rng.uniform(-most, most, 2))


def circuit_board(rng: np.random.Generator) -> Part:
    """A chip in its package, on solder balls, on a board with copper planes a pixel thick."""
    turn = rng.uniform(0, np.pi)
    phantom = Phantom().add(rectangle(-1.2j, 15, 2.4, turn), GLASS_EPOXY)
    for height in (-1.8j, -0.6j):
        for along in (-4.4, 0, 4.4):
            track = rectangle(along + height, rng.uniform(1, 3.4), 0.035, turn)
            phantom = phantom.insert(track, "Cu", GLASS_EPOXY)
    for along in np.linspace(-4.5, 4.5, rng.integers(5, 9)):
        phantom = phantom.add(circle((along + 0.25j) * np.exp(1j * turn), 0.25), SOLDER)
    phantom = phantom.add(rectangle(1.5j, 11, 2, turn), EPOXY).insert(rectangle(1.3j, 6, 0.7, turn), "Si", EPOXY)
    return Part(phantom, 8, rng.uniform(130, 170), {"Cu": 0.2})


def cable(rng: np.random.Generator) -> Part:
    """Three stranded copper cores in PVC, inside a ring of steel wires."""
    centre, turn = offset(rng, 0.8), rng.uniform(0, 2)
    phantom = Phantom().add(circle(centre, 9), "pvc")
    for core in centre + 3.4 * np.exp(1j * (turn + 2 * np.pi * np.arange(3) / 3)):
        for strand in core + np.r_[0, 1.0 * np.exp(1j * np.pi * np.arange(6) / 3)]:
            phantom = phantom.insert(circle(strand, 0.45), "Cu", "pvc")
    for angle in np.linspace(0, 2 * np.pi, rng.integers(14, 24), endpoint=False):
        phantom = phantom.insert(circle(centre + 7.6 * np.exp(1j * angle), 0.4), "steel", "pvc")
    return Part(phantom, 10.2, rng.uniform(170, 220), {"Cu": 0.5})


def die_casting(rng: np.random.Generator) -> Part:
    """A lobed magnesium housing with pores, a brass bush and steel thread inserts."""
    turn = rng.uniform(0, 2)
    phantom = Phantom().add(star(0, 19, 0.16, 3, turn), "Mg").add(circle(0, 6), "Mg", -1)
    phantom = with_tube(phantom, 0, 6, rng.uniform(4.6, 5.2), BRASS)
    for lobe in np.exp(1j * (turn + 2 * np.pi * np.arange(3) / 3)):
        phantom = with_tube(phantom.add(circle(17 * lobe, 2.4), "Mg", -1), 17 * lobe, 2.4, 1.4, "steel")
        phantom = phantom.add(circle(-11 * lobe + offset(rng, 1.5), rng.uniform(0.3, 0.9)), "Mg", -1)
    return Part(phantom, 22.5, rng.uniform(130, 180), {"Cu": 0.25})


def crown(rng: np.random.Generator) -> Part:
    """A zirconia crown on dentine, with a titanium post."""
    turn, wall = rng.uniform(0, 180), rng.uniform(0.35, 0.6)
    core = Ellipsoid(0.2, 0.1, 3.6, 2.9, turn)
    phantom = Phantom().add(core, DENTINE).add(Ellipsoid(0.2, 0.1, 3.6 + wall, 2.9 + wall, turn), ZIRCONIA)
    phantom = phantom.add(core, ZIRCONIA, -1).insert(circle(offset(rng, 1), 0.7), "Ti", DENTINE)
    return Part(phantom, 4.6, rng.uniform(110, 150), {"Cu": 0.25})


def composite_joint(rng: np.random.Generator) -> Part:
    """Carbon fibre and aluminium plates, joined by titanium bolts."""
    turn = rng.uniform(0, np.pi)
    phantom = Phantom().add(rectangle(4j, 40, 12, turn), CARBON_FIBRE).add(rectangle(-4j, 36, 4, turn), "Al")
    for along in (-rng.uniform(8, 12), rng.uniform(8, 12)):
        phantom = phantom.insert(rectangle(along + 4j, 3, 12, turn), "Ti", CARBON_FIBRE)
        phantom = phantom.insert(rectangle(along - 4j, 3, 4, turn), "Ti", "Al")
        phantom = phantom.add(rectangle(along - 7j, 6, 2, turn), "Ti")
    return Part(phantom, 22.6, rng.uniform(140, 190), {"Cu": 0.25})


def soil_core(rng: np.random.Generator) -> Part:
    """Soil with stones and worm holes, in a PVC pipe."""
    centre = offset(rng, 1)
    phantom = with_tube(Phantom().add(circle(centre, 27), SOIL), centre, 30, 27, "pvc")
    for at, radius in packed(rng, np.exp(rng.uniform(-0.7, 1.5, 45)), 26.5):
        at += centre
        shape = Ellipsoid(at.real, at.imag, radius, radius * rng.uniform(0.5, 1), rng.uniform(0, 180))
        phantom = phantom.add(shape, SOIL, -1) if rng.random() < 0.4 else phantom.insert(shape, GRANITE, SOIL)
    return Part(phantom, 31.5, rng.uniform(90, 140), {"Al": 1})


def metal_foam(rng: np.random.Generator) -> Part:
    """Aluminium foam in a steel skin."""
    centre = offset(rng, 0.7)
    phantom = with_tube(Phantom().add(circle(centre, 14), "Al"), centre, 14.7, 14, "steel")
    for at, radius in packed(rng, np.exp(rng.uniform(-0.9, 1, 260)), 13.8, 0.25):
        phantom = phantom.add(circle(centre + at, radius), "Al", -1)
    return Part(phantom, 15.8, rng.uniform(100, 150), {"Al": 1})


def fossil(rng: np.random.Generator) -> Part:
    """A chambered shell of calcite in shale, with some chambers filled by pyrite."""
    phantom, centre = Phantom().add(star(0, 17, 0.07, 5, rng.uniform(0, 2)), SHALE), offset(rng, 2)
    for angle in np.arange(2, 11, 0.75):
        at, radius = centre + 1.05 * angle * np.exp(1j * angle), min(0.36 * angle, 2.8)
        filling = rng.choice(["FeS2:5.0", "CaCO3:2.71", ""], p=[0.2, 0.6, 0.2])
        phantom = phantom.add(circle(at, radius), SHALE, -1)
        phantom = phantom.add(circle(at, radius), str(filling)) if filling else phantom
    return Part(phantom, 18.5, rng.uniform(110, 160), {"Al": 2})


def spark_plug(rng: np.random.Generator) -> Part:
    """An alumina insulator between a hexagonal steel shell and a nickel electrode with a copper core."""
    centre, angles = offset(rng, 0.6), rng.uniform(0, 1) + np.pi * np.arange(6) / 3
    corners = centre + 9.2 * np.exp(1j * angles)
    phantom = with_tube(Phantom(), centre, 5.9, 1.5, ALUMINA)
    phantom = phantom.add(Polygon(np.c_[corners.real, corners.imag]), "steel").add(circle(centre, 6.2), "steel", -1)
    phantom = with_tube(phantom, centre, 1.5, 0.9, "Ni").add(circle(centre, 0.9), "Cu")
    return Part(phantom, 10.2, rng.uniform(180, 225), {"Cu": 0.5})


def gear_train(rng: np.random.Generator) -> Part:
    """Brass, steel and nylon gears on steel shafts, in a plastic case."""
    turn = rng.uniform(0, np.pi)
    phantom = Phantom().add(rectangle(0, 24, 17, turn), "pmma").add(rectangle(0, 19.5, 12.5, turn), "pmma", -1)
    materials: list[str | Material] = ["nylon", BRASS, "steel"]
    for at, radius, material in zip((-5.2, 1.4 + 2.2j, 6 - 1.8j), (3.6, 2.6, 2.4), materials, strict=True):
        at = (at + offset(rng, 0.2)) * np.exp(1j * turn)
        phantom = phantom.add(star(at, radius, 0.1, 9, rng.uniform(0, 1)), material)
        phantom = phantom.insert(circle(at, 0.6), "steel", material)
    return Part(phantom, 14.9, rng.uniform(150, 200), {"Cu": 0.25})


def timber(rng: np.random.Generator) -> Part:
    """Wood with growth rings, a knot and steel nails."""
    phantom, pith = Phantom().add(rectangle(0, 44, 40, rng.uniform(0, 1)), WOOD), offset(rng, 1)
    for radius in range(3, 18, 3):
        phantom = phantom.add(circle(pith, radius), WOOD, 0.25).add(circle(pith, radius - 1), WOOD, -0.25)
    for at, _ in packed(rng, np.full(3, 4.0), 19):
        phantom = phantom.add(circle(at, rng.uniform(0.7, 1.3)), "steel")
    return Part(phantom, 30, rng.uniform(90, 130), {"Al": 2})


def alkaline_cell(rng: np.random.Generator) -> Part:
    """Zinc gel round a brass nail, inside manganese dioxide, inside a steel can."""
    centre = offset(rng, 0.4)
    phantom = with_tube(Phantom(), centre, 6.7, 4.5, "MnO2C0.6:3.2").add(circle(centre, 4.3), ELECTROLYTE)
    phantom = with_tube(with_tube(phantom, centre, 6.95, 6.7, "steel"), centre, 4.5, 4.3, "water")
    phantom = phantom.insert(circle(centre + offset(rng, 0.3), 0.6), BRASS, ELECTROLYTE)
    return Part(phantom, 7.6, rng.uniform(130, 170), {"Cu": 0.1})


def injector(rng: np.random.Generator) -> Part:
    """A glass cartridge of water beside a steel spring and needle, in a plastic pen."""
    turn = np.exp(1j * rng.uniform(0, 7))
    phantom = Phantom().add(circle(0, 10), "polystyrene").add(circle(2.5 * turn, 5.4), "polystyrene", -1)
    phantom = with_tube(phantom, 2.5 * turn, 5, 4.1, GLASS).add(circle(2.5 * turn, 4.1), "water")
    phantom = with_tube(phantom.add(circle(-6.2 * turn, 2), "polystyrene", -1), -6.2 * turn, 1.8, 1.45, STAINLESS)
    phantom = phantom.insert(circle((-2 + 7j) * turn, rng.uniform(0.2, 0.4)), STAINLESS, "polystyrene")
    return Part(phantom, 10.2, rng.uniform(80, 120), {"Al": 1})


def _by_name(*kinds: Kind) -> dict[str, Kind]:
    return {kind.__name__.replace("_", "-"): kind for kind in kinds}


DRAWS = _by_name(circuit_board, cable, die_casting, crown, composite_joint, soil_core)
DRAWS |= _by_name(metal_foam, fossil, spark_plug, gear_train, timber, alkaline_cell, injector)
KINDS = tuple(DRAWS)
