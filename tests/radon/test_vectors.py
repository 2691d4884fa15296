"""A source and a detector for each view, against exact chords, circular scans and ASTRA."""

import sys
from copy import deepcopy
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

import jbhc
from jbhc import DirectRadon, Geometry, Grid, InputError, VectorGeometry, physics, prepare
from jbhc._radon.fbp.reconstruction import on_circle

pytestmark = pytest.mark.usefixtures("quick_compile")

ANGLES = [3.0, 50, 140, 230, 300]
CIRCLES = {
    "parallel": Geometry(ANGLES, 24, 0.5, axis_column=11.2),
    "fan": Geometry(ANGLES, 24, 1.0, 30, 60, axis_column=11.2),
    "stack": Geometry(ANGLES, 24, 0.5, axis_column=11.2, rows=6, mid_row=2.2),
    "cone": Geometry(ANGLES, 24, 1.0, 30, 60, axis_column=11.2, rows=6, mid_row=2.2),
}
each_beam = pytest.mark.parametrize("beam", CIRCLES)
CENTRE = np.array([0.7, -0.4, 0.2])


def shaken(beam):
    """Every vector is off by its own amount in every view."""
    rng = np.random.default_rng(0)
    vectors = VectorGeometry.from_geometry(CIRCLES[beam])
    vectors = jax.tree.map(lambda leaf: leaf + rng.normal(0, 0.04, leaf.shape), vectors)
    return vectors.replace(detector=vectors.detector + rng.normal(0, 0.5, vectors.detector.shape))


def grid_of(vectors):
    return Grid(40, 0.3, None if vectors.rows == 1 else 40)


def blob(grid):
    """exp(-r^2 / 4), whose integral along a line at a distance d is 2 sqrt(pi) exp(-d^2 / 4)."""
    in_plane = (grid.x() - CENTRE[0]) ** 2 + (grid.y() - CENTRE[1]) ** 2
    return np.exp(-(in_plane if grid.slices is None else in_plane + (grid.z()[:, None, None] - CENTRE[2]) ** 2) / 4)


def squared_distances(vectors):
    """From the centre to each ray, by the definition of the vectors alone."""
    distances = np.zeros((vectors.views, vectors.rows, vectors.columns))
    for view, row, column in np.ndindex(distances.shape):
        cell = vectors.detector[view] + (column - (vectors.columns - 1) / 2) * vectors.column_step[view]
        if vectors.rows > 1:
            cell += (row - (vectors.rows - 1) / 2) * vectors.row_step[view]
        ray = vectors.direction[view] if vectors.is_parallel else cell - vectors.source[view]
        to_centre = CENTRE[: len(cell)] - cell
        distances[view, row, column] = to_centre @ to_centre - (to_centre @ ray) ** 2 / (ray @ ray)
    return distances.reshape(vectors.shape)


def chords(vectors):
    ball = physics.Ellipsoid(*CENTRE[:2], 4, z=CENTRE[2], c=4 if vectors.rows > 1 else np.inf)
    return physics.Phantom().add(ball, "Al").lengths(vectors)[0]


@each_beam
def test_the_rays_are_where_the_vectors_say(beam):
    vectors = shaken(beam)
    distances = squared_distances(vectors)
    np.testing.assert_allclose(chords(vectors), 2 * np.sqrt(np.maximum(16 - distances, 0)), atol=1e-9)
    radon = DirectRadon(vectors, grid_of(vectors))
    np.testing.assert_allclose(radon(blob(radon.grid)), 2 * np.sqrt(np.pi) * np.exp(-distances / 4), atol=0.04)


@each_beam
def test_a_circle_comes_back_from_its_vectors(beam):
    circle = CIRCLES[beam]
    vectors = VectorGeometry.from_geometry(circle)
    np.testing.assert_allclose(chords(vectors), chords(circle), atol=1e-9)
    assert eqx.tree_equal(vectors.circular(), circle, atol=1e-9, rtol=0)
    assert DirectRadon(vectors).grid.shape == DirectRadon(circle).grid.shape


@each_beam
def test_cropping_and_binning_keep_the_rays(beam):
    resized = prepare.Preparation(columns=slice(1, 22), rows=slice(1, 6) if CIRCLES[beam].rows > 1 else None, bin=2)
    circle, vectors = (
        resized.resized(jbhc.Scan(np.zeros(geometry.shape), geometry)).geometry
        for geometry in (CIRCLES[beam], VectorGeometry.from_geometry(CIRCLES[beam]))
    )
    np.testing.assert_allclose(chords(vectors), chords(circle), atol=1e-9)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_a_detector_that_is_read_backwards_rebins_to_the_circle(beam):
    vectors = VectorGeometry.from_geometry(CIRCLES[beam])
    backwards = vectors.replace(
        column_step=-vectors.column_step, row_step=None if beam != "cone" else -vectors.row_step
    )
    scan = on_circle(jbhc.Scan(chords(backwards), backwards))
    np.testing.assert_allclose(scan.sinogram, chords(scan.geometry), atol=1e-5)
    assert scan.warnings == ()


def test_a_helix_is_far_from_a_circle_and_gets_all_its_slices():
    circle = VectorGeometry.from_geometry(CIRCLES["cone"].replace(mid_row=2.5))
    rise = np.outer(np.linspace(-1, 1, circle.views), [0, 0, 1])
    helix = circle.replace(source=circle.source + rise, detector=circle.detector + rise)
    assert "far from a circle" in on_circle(jbhc.Scan(chords(helix), helix)).warnings[0]
    assert DirectRadon(helix).grid.slices == 6 + 4


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_astras_projector_agrees(beam):
    astra = pytest.importorskip("astra")
    vectors = shaken(beam)
    grid = grid_of(vectors)
    volume = astra.create_vol_geom(grid.size, grid.size, *[-grid.radius, grid.radius] * 2)
    projector = astra.create_projector("linear" if beam == "parallel" else "line_fanflat", vectors.to_astra(), volume)
    identity, expected = astra.create_sino(blob(grid).astype(np.float32), projector)
    astra.data2d.delete(identity)
    astra.projector.delete(projector)
    # ASTRA's "linear" is Joseph's method too. Its "line" takes pixels for flat squares.
    np.testing.assert_allclose(
        DirectRadon(vectors, grid)(blob(grid)), expected, atol=1e-4 if beam == "parallel" else 0.2
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ("parallel", 0.5, 24, np.radians(ANGLES)),
        ("fanflat", 0.5, 24, np.radians(ANGLES), 30, 20),
        ("parallel3d", 0.5, 0.7, 6, 24, np.radians(ANGLES)),
        ("cone", 0.5, 0.7, 6, 24, np.radians(ANGLES), 30, 20),
    ],
    ids=lambda arguments: arguments[0],
)
def test_astras_circles_are_read_as_astra_reads_them(arguments):
    astra = pytest.importorskip("astra")
    description = astra.create_proj_geom(*arguments)
    expected = astra.geom_2vec(description)
    found = VectorGeometry.from_astra(description).to_astra()
    np.testing.assert_allclose(found.pop("Vectors"), expected.pop("Vectors"), atol=1e-12)
    assert found == expected


@each_beam
def test_the_way_to_astra_and_back(beam):
    assert eqx.tree_equal(VectorGeometry.from_astra(shaken(beam).to_astra()), shaken(beam))


class AligningSystem(SimpleNamespace):
    def align_reference_frame(self, definition):
        """The rays, or the line from the source to the detector's middle, are turned about z onto y."""
        beam = self.ray.direction if hasattr(self, "ray") else np.subtract(self.detector.position, self.source.position)
        turn = 1j * np.exp(-1j * np.arctan2(beam[1], beam[0]))
        for component in vars(self).values():
            for name, vector in vars(component).items():
                if vector is not None:
                    turned = turn * (vector[0] + 1j * vector[1])
                    setattr(component, name, np.array([turned.real, turned.imag, *vector[2:]]))


class CilStandIn:
    """The attributes of CIL's `AcquisitionGeometry` that jbhc uses, for an axis along z through the origin.

    It follows CIL's source. CIL itself is on no index that the tests can install from.
    """

    def __init__(self, **system):
        system = AligningSystem(**system)
        self.config = SimpleNamespace(system=system, panel=None, angles=None)

    @classmethod
    def turning(cls, *, detector_position, detector_direction_x, detector_direction_y=None, units="mm", **beam):
        detector = cls.detector(detector_position, detector_direction_x, detector_direction_y)
        if "ray_direction" in beam:
            return cls(detector=detector, ray=SimpleNamespace(direction=beam["ray_direction"]))
        return cls(detector=detector, source=SimpleNamespace(position=beam["source_position"]))

    create_Parallel2D = create_Parallel3D = create_Cone2D = create_Cone3D = turning

    @classmethod
    def create_Cone3D_Flex(cls, sources, *detectors, units):
        return cls(
            source=[SimpleNamespace(position=source) for source in sources],
            detector=list(map(cls.detector, *detectors)),
            volume_centre=SimpleNamespace(position=np.zeros(3)),
        )

    @staticmethod
    def detector(position, direction_x, direction_y):
        return SimpleNamespace(position=position, direction_x=direction_x, direction_y=direction_y)

    def set_angles(self, angles, initial_angle=0, angle_unit="degree"):
        self.config.angles = SimpleNamespace(angle_data=angles, initial_angle=initial_angle, angle_unit=angle_unit)
        return self

    def set_panel(self, num_pixels, pixel_size, origin="bottom-left"):
        self.config.panel = SimpleNamespace(num_pixels=num_pixels, pixel_size=pixel_size, origin=origin)
        return self

    def copy(self):
        return deepcopy(self)


def test_the_stand_in_aligns_as_cils_own_tests_require():
    """Its case has the axis at (5, 2), which is taken off here."""
    system = CilStandIn.turning(source_position=[-5, 48], detector_position=[-5, -102], detector_direction_x=[1, 0])
    system = system.config.system
    system.align_reference_frame("cil")
    found = system.source.position, system.detector.position, system.detector.direction_x
    np.testing.assert_allclose(found, [[5, -48], [5, 102], [-1, 0]], atol=1e-12)


def test_cils_angles_turn_the_part_and_its_rows_count_upwards():
    description = CilStandIn.create_Cone3D(
        source_position=[0, -30, 0],
        detector_position=[0, 20, 0],
        detector_direction_x=[1, 0, 0],
        detector_direction_y=[0, 0, 1],
    )
    vectors = VectorGeometry.from_cil(description.set_angles([80], initial_angle=10).set_panel([8, 4], [0.5, 0.7]))
    np.testing.assert_allclose(
        vectors.to_astra()["Vectors"], [[-30, 0, 0, 20, 0, 0, 0, -0.5, 0, 0, 0, 0.7]], atol=1e-12
    )


@each_beam
def test_the_way_to_cil_and_back(beam, monkeypatch):
    monkeypatch.setitem(sys.modules, "cil", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "cil.framework", SimpleNamespace(AcquisitionGeometry=CilStandIn))
    circle = VectorGeometry.from_geometry(CIRCLES[beam])
    assert eqx.tree_equal(VectorGeometry.from_cil(circle.to_cil()), circle, atol=1e-12, rtol=0)
    offset = VectorGeometry.from_geometry(CIRCLES[beam].replace(axis_column=2))
    assert eqx.tree_equal(VectorGeometry.from_cil(offset.to_cil()), offset, atol=1e-12, rtol=0)
    wobbling = circle.replace(detector=shaken(beam).detector)
    if circle.is_parallel:
        with pytest.raises(InputError, match="to_astra"):
            wobbling.to_cil()
    else:
        assert eqx.tree_equal(VectorGeometry.from_cil(wobbling.to_cil()), wobbling, atol=1e-12, rtol=0)


FAN = VectorGeometry.from_geometry(CIRCLES["fan"])
CONE = VectorGeometry.from_geometry(CIRCLES["cone"])
SCAN = jbhc.Scan(chords(FAN), FAN)


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda: jbhc.Radon(FAN), "DirectRadon"),
        (lambda: jbhc.fbp(SCAN.sinogram, FAN), "iterative"),
        (lambda: jbhc.correct(SCAN), "mac-tv"),
        (lambda: jbhc.save(SCAN, "scan.npz"), "NumPy"),
        (lambda: DirectRadon(FAN).reach(), "fast"),
        (lambda: prepare.find_axis(SCAN.sinogram, FAN), "descent"),
        (lambda: prepare.unrolled(SCAN, 1.0), "row_step"),
        (lambda: prepare.ray_weights(FAN), "iterative"),
        (lambda: prepare.padded_geometry(FAN), "circular"),
        (lambda: FAN.replace(direction=FAN.source), "either source"),
        (lambda: FAN.replace(source=CONE.source), r"\(view, 2\)"),
        (lambda: FAN.replace(rows=2), "row_step"),
        (lambda: FAN.replace(source=FAN.source * np.nan), "finite"),
        (lambda: FAN.replace(column_step=0 * FAN.column_step), "do not cross"),
        (lambda: CONE.replace(source=CONE.source + np.array([0, 0, 100])), "45 degrees"),
        (lambda: jax.jit(VectorGeometry.to_astra)(FAN), "outside"),
        (lambda: VectorGeometry.from_astra({"type": "cyl_cone_vec"}), "fanflat"),
        (lambda: VectorGeometry.from_astra({"type": "cone_vec"}), "create_proj_geom"),
        (lambda: VectorGeometry.from_cil({}), "AcquisitionGeometry"),
    ],
)
def test_what_cannot_work_is_refused(slip, remedy):
    with pytest.raises(InputError, match=remedy):
        slip()


@pytest.mark.slow
def test_an_iterative_method_follows_a_wobble_that_blurs_the_circle():
    circle = Geometry(np.arange(36) * 10.0, 32, 0.9, 40, 80)
    vectors = VectorGeometry.from_geometry(circle)
    sideways = np.sin(np.radians(5 * circle.angles_deg))[:, None] * vectors.column_step
    vectors = vectors.replace(source=vectors.source + sideways, detector=vectors.detector + sideways)
    part = physics.Phantom().add(physics.Ellipsoid(0.5, 0, 4, 3), "Al")
    spectrum = physics.Spectrum([60.0], [1.0])
    scan = physics.simulate(part, vectors, spectrum)

    result = jbhc.correct(scan, "mbir", max_iterations=30)
    truth = part.image(result.grid, spectrum)
    blurred = prepare.prepared(scan.changed(geometry=circle))
    assert np.std(result.image - truth) < np.std(jbhc.fbp(blurred.sinogram, circle) - truth) / 2
    assert result.scan.geometry is vectors
