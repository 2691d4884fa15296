"""Zingers are repaired, and the part's own fine features are not. Everything here is NumPy on exact chords."""

import numpy as np
import pytest

import jbhc
from jbhc import Geometry, Scan
from jbhc.physics import Ellipsoid
from jbhc.prepare import Preparation, cleaning, prepared
from jbhc.prepare.repair import repair_zingers
from jbhc.prepare.zingers import WithoutZingers

PLANE = Geometry(np.arange(180) * 2.0, 128, 0.17, 40, 80)
GEOMETRIES = {
    "plane": PLANE,
    "few views": PLANE.replace(angles_deg=np.arange(24) * 15.0),
    "golden": PLANE.replace(angles_deg=np.arange(90) * 137.508),
    "short": PLANE.replace(angles_deg=np.arange(60) * 3.4),
    "volume": PLANE.replace(angles_deg=np.arange(60) * 6.0, rows=12, mid_row=5.5),
}
BODY = (Ellipsoid(0.2, 0, 3.8, 3, 20), 0.3)
FEATURES = {
    "far wires": [(Ellipsoid(4.7, 0, 0.05), 8), (Ellipsoid(0, 3.5, 0.08), 5), (Ellipsoid(-3, 3.6, 0.03), 20)],
    "wires in the part": [(Ellipsoid(2, 1, 0.06), 8), (Ellipsoid(2.3, 1, 0.06), 8), (Ellipsoid(-2, 0, 0.1), 3)],
    "pores": [
        (Ellipsoid(x, y, r, c=r), -0.3) for x, y, r in [(3.3, 1, 0.12), (-2, -1, 0.04), (0, 2, 0.2), (1, 0, 0.08)]
    ],
    "crack": [(Ellipsoid(0.5, 0.7, 2, 0.04), -0.3)],
    "tube": [(Ellipsoid(0.2, 0, 4.5), 3), (Ellipsoid(0.2, 0, 4.4), -3)],
    "touching pins": [(Ellipsoid(4.3, 0.55, 0.5), 1.5), (Ellipsoid(4.3, -0.55, 0.5), 1.5)],
}


def transmission(geometry, features=()):
    return np.exp(-sum(mu * shape.chords(geometry) for shape, mu in (BODY, *features)))


def measured(share, photons):
    if photons is None:
        return share
    return np.random.default_rng(0).poisson(share * photons) / photons


def scan_of(share, geometry):
    with np.errstate(divide="ignore"):
        return Scan(-np.log(share), geometry)


def struck(share, width=1, height=1, rate=1e-3):
    rng = np.random.default_rng(1)
    seeds = rng.random(share.shape) < rate
    is_hit = np.any([np.roll(seeds, (down, right), (1, 2)) for down in range(height) for right in range(width)], 0)
    return share + is_hit * rng.uniform(0.3, 2, share.shape), is_hit


@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_fine_features_are_not_touched(geometry, features):
    share = transmission(GEOMETRIES[geometry], FEATURES[features])
    # In one row of few views, a crack or a slit that is seen edge on cannot always be told from a zinger.
    most = 2 if geometry in ("few views", "golden") and features in ("crack", "touching pins") else 0
    for photons in (None, 1e5, 2000, 60):
        scan = scan_of(measured(share, photons), GEOMETRIES[geometry])
        assert repair_zingers(scan, Preparation()).steps["zingers"] <= most, photons


@pytest.mark.parametrize(("width", "height"), [(1, 1), (3, 1), (2, 2)])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_zingers_in_air_and_behind_the_part_are_repaired_and_counted(name, width, height):
    geometry = GEOMETRIES[name]
    clean = measured(transmission(geometry, FEATURES["pores"]), 2e4)
    spoilt, is_hit = struck(clean, width, height, rate=max(1e-3, 15 / clean.size))
    scan = repair_zingers(scan_of(spoilt, geometry), Preparation())
    repaired = scan.sinogram.reshape(clean.shape)

    is_changed = np.abs(repaired + np.log(spoilt)) > 1e-5
    assert not np.any(is_changed & ~is_hit)
    assert scan.steps["zingers"] == is_changed.sum() >= (0.7 if name == "few views" else 0.9) * is_hit.sum()
    assert f"{is_changed.sum()} rays were zingers" in scan.notes[-1]
    most_left = 0.3 if name == "few views" else 0.1  # it includes the few zingers that the count above allows to stay
    assert np.sum((repaired + np.log(clean)) ** 2) < most_left * np.sum(np.log(spoilt / clean) ** 2)
    error, spoilage = (np.sum((rays + np.log(clean))[is_changed] ** 2) for rays in (repaired, -np.log(spoilt)))
    assert error < 0.05 * spoilage


def test_a_zinger_in_the_shadow_of_a_cavity_is_repaired():
    clean = transmission(PLANE, [(Ellipsoid(0, 0, 0.6), -0.3)])
    spoilt = clean.copy()
    spoilt[44, 0, 63] += 0.6
    scan = repair_zingers(scan_of(spoilt, PLANE), Preparation())
    np.testing.assert_allclose(scan.sinogram, -np.log(clean[:, 0]), atol=0.02)


def test_the_repair_is_the_same_however_the_scan_is_split():
    geometry = GEOMETRIES["volume"]
    spoilt, _ = struck(measured(transmission(geometry, FEATURES["far wires"] + FEATURES["pores"]), 2e4), 2, 2)
    frames = WithoutZingers.of(scan_of(spoilt, geometry))
    whole = frames.gather()
    for views in np.array_split(np.random.default_rng(0).permutation(geometry.views), 7):
        for rows in ([0], [11, 3], [4, 5, 6]):
            np.testing.assert_array_equal(frames.read(views, np.array(rows)), whole[np.ix_(views, rows)])


def test_a_large_scan_is_counted_in_some_rows_and_repaired_in_all(monkeypatch):
    geometry = GEOMETRIES["volume"]
    spoilt, is_hit = struck(measured(transmission(geometry), 2e4))
    whole = prepared(scan_of(spoilt, geometry))
    monkeypatch.setattr(Scan, "held", lambda scan: scan)
    monkeypatch.setattr(cleaning, "_INSPECTED_RAYS", 1)
    streamed = prepared(scan_of(spoilt, geometry))
    assert streamed.notes[0].startswith("About") and streamed.steps["zingers"] == pytest.approx(is_hit.sum(), rel=0.25)
    np.testing.assert_allclose(streamed.sinogram, whole.sinogram, atol=1e-3)


def test_the_switch_leaves_them():
    spoilt, _ = struck(transmission(PLANE))
    scan = scan_of(spoilt, PLANE)
    np.testing.assert_array_equal(prepared(scan, Preparation(zingers=False, air=False)).sinogram, scan.sinogram)


@pytest.mark.parametrize("name", ["htc2022/htc2022_ta_full.mat", "dxchange/tooth.h5", "nexus/k11-18014.nxs"])
def test_measured_scans_are_all_but_unchanged(data, name):
    scan = jbhc.load(data / name, find_axis=False, find_sense=False)
    assert repair_zingers(scan, Preparation()).steps["zingers"] < 3e-5 * scan.rays
