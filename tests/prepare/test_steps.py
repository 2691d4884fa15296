"""Preparation as a list of steps: what it reads, and that a step can be added."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from jbhc import Geometry, Scan
from jbhc._core.frames import Derived, InMemory, Mapped
from jbhc.physics import Ellipsoid
from jbhc.prepare import Preparation, preparation, prepared, repair, steps
from jbhc.prepare.cleaning import Cleaned

GEOMETRY = Geometry(np.arange(96) * 3.75, 64, 0.2, rows=4)
PART = (0.2 * Ellipsoid(0.5, 0, 4, 3).chords(GEOMETRY)).astype(np.float32)
AIR = 0.25


@dataclass(frozen=True, eq=False)
class Counted(Derived):
    views_read: list = field(default_factory=list)

    def read(self, views, rows):
        self.views_read.extend(views)
        return self.source.read(views, rows)


@pytest.fixture
def never_held(monkeypatch):
    monkeypatch.setattr(Scan, "held", lambda scan: scan)


@pytest.mark.parametrize("air", [True, False])
def test_air_is_measured_in_the_pass_that_the_repair_makes(never_held, air):
    frames = Counted(InMemory(PART + AIR))
    scan = Scan(frames, GEOMETRY)
    options = Preparation(air=air)

    repaired = repair.repair_pixels_rays_and_frames(scan, options)
    assert len(frames.views_read) == 48 + GEOMETRY.views  # some views for the pixels, and then all
    frames.views_read.clear()

    levelled = steps.subtract_air(repaired, options)
    assert frames.views_read == []
    assert type(levelled.frames) is Cleaned  # with nothing of the inspection left to send to workers


@pytest.mark.parametrize("place", range(len(preparation.STEPS) + 1))
def test_a_new_step_can_go_anywhere_in_the_list(monkeypatch, never_held, place):
    def double(scan, options):
        return scan.changed("Doubled.", sinogram=Mapped(scan.frames, lambda block: 2 * block), steps={"gain": 2})

    monkeypatch.setattr(preparation, "STEPS", (*preparation.STEPS[:place], double, *preparation.STEPS[place:]))
    scan = prepared(Scan(PART + AIR, GEOMETRY))
    np.testing.assert_allclose(scan.sinogram, 2 * PART, atol=1e-5)
    assert scan.steps["gain"] == 2
    assert "Doubled." in scan.notes
