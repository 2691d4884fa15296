import numpy as np
import pytest

import jbhc
from jbhc import Geometry, InputError, physics
from jbhc.prepare import air_level, find_axis, prepared
from jbhc.prepare.reduction import reduced

FAN = {"source_to_axis": 30, "source_to_detector": 30}


@pytest.mark.parametrize(
    ("angles", "beam"),
    [
        (np.arange(120) * 3, FAN),
        (np.arange(60) * 6, FAN),
        (np.arange(150) * 1.4, FAN),
        (np.arange(180), {}),
        (np.arange(200) * 137.508, {}),
    ],
    ids=["fan", "sparse fan", "short fan", "half turn", "golden angle"],
)
@pytest.mark.parametrize("shift", [5.5, -11.3])
def test_axis_is_found_to_a_quarter_of_a_column(angles, beam, shift):
    centred = Geometry(angles, 160, 0.08, **beam)
    true = centred.replace(axis_column=79.5 + shift)
    scan = physics.simulate(physics.casting(), true, physics.gamma_spectrum(), open_beam_counts=3e4, sub_rays=2)
    assert find_axis(scan.sinogram + 0.29, centred) == pytest.approx(true.axis_column, abs=0.25)


def test_ninety_degrees_cannot_show_the_axis(casting):
    scan, _ = casting
    assert find_axis(scan.sinogram[:45], scan.geometry.replace(angles_deg=scan.geometry.angles_deg[:45])) is None


def test_air_level_is_measured_and_an_edge_is_not_taken_for_air(casting):
    sinogram = casting[0].sinogram
    noise = np.random.default_rng(0).normal(0, 0.02, sinogram.shape)
    assert air_level(sinogram + noise + 0.29) == pytest.approx(0.29, abs=0.002)
    assert air_level(sinogram[:, 25:-25]) is None


def test_bad_rays_are_repaired_and_counted(casting):
    scan = casting[0]
    damaged = scan.sinogram.copy()
    damaged[3, 40], damaged[9, 70], damaged[20] = np.nan, np.inf, np.nan
    repaired = prepared(scan.changed(sinogram=damaged))
    assert np.abs(repaired.sinogram - scan.sinogram)[[3, 9]].max() < 0.15
    assert np.abs(repaired.sinogram - scan.sinogram)[20].mean() < 0.1
    assert "2 rays" in repaired.warnings[0]
    assert "Blank frames" in repaired.warnings[1]
    assert np.isnan(damaged[3, 40])  # the caller's array is left alone


@pytest.mark.parametrize(
    ("convert", "cause"),
    [
        (lambda y: np.exp(-y), "transmission"),
        (lambda y: 6e4 * np.exp(-y), "counts"),
        (np.negative, "minus"),
        (np.zeros_like, "nothing"),
    ],
)
def test_other_quantities_are_refused_by_name(casting, convert, cause):
    with pytest.raises(InputError, match=cause):
        prepared(casting[0].changed(sinogram=convert(casting[0].sinogram)))


def test_odd_angles_are_named(casting):
    scan = casting[0]

    def warnings_for(angles):
        return prepared(scan.changed(geometry=scan.geometry.replace(angles_deg=angles))).warnings

    with pytest.raises(InputError, match="radians"):
        warnings_for(np.radians(scan.geometry.angles_deg))
    assert "missing wedge of 45" in warnings_for(np.arange(180) * 0.75)[0]
    assert warnings_for(scan.geometry.angles_deg) == ()


def test_a_bead_keeps_its_place_when_binned():
    geometry, grid = Geometry(np.arange(180) * 2, 131, 0.2, axis_column=70.5), jbhc.Grid(60, 0.25)
    scan = reduced(jbhc.Scan(physics.Ellipsoid(3, -2, 1.5).chords(geometry), geometry), 50, 90)
    image = np.maximum(np.asarray(jbhc.fbp(scan.sinogram, scan.geometry, grid)) - 0.2, 0)
    assert scan.sinogram.shape == (90, 43)
    assert [np.sum(image * axis) / image.sum() for axis in (grid.x(), grid.y())] == pytest.approx([3, -2], abs=0.02)
