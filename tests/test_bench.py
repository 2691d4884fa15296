import csv
import re
import subprocess
import sys

import numpy as np
import pytest
from conftest import run
from matplotlib.image import imread

from jbhc import InputError, bench, physics

SMALL = {"columns": 96}


def add_square(job, bend=0.2):
    return job.measured + bend * job.measured**2


def rod(rng):
    return bench.Part(physics.Phantom().add(physics.Ellipsoid(rng.random(), 0, 8), "Al"), 9.5, 80, {"Al": 0.5})


@pytest.fixture(scope="module")
def sample():
    return bench.specimen(rod, columns=192)


@pytest.mark.slow
def test_version_1_draws_these_parts():
    """A change here changes everyone's scores, and needs a new version."""
    means = [bench.specimen(kind, 1, columns=64, cache=False).scan.sinogram.mean() for kind in bench.KINDS[::3]]
    lab = bench.specimen("cable", 2, "60-views", scanner="lab", columns=64, cache=False).scan
    assert bench.VERSION == 1 and len(bench.KINDS) == 13
    np.testing.assert_allclose(
        [*means, lab.sinogram.mean()], [0.3503, 1.5025, 2.1648, 0.7423, 0.8088, 0.9869], rtol=1e-3
    )


def test_the_score_ignores_scale_and_measures_a_blend_and_a_lost_flaw(sample):
    assert sample.share_left(7 * sample.plain) == pytest.approx(100, abs=0.01)
    assert sample.share_left(0.75 * sample.best + 0.25 * sample.plain) == pytest.approx(25, abs=3)
    assert sample.flaw_kept(sample.best) == pytest.approx(100)
    level = np.median(sample.best[sample.host]) / np.median(sample.materials[0][sample.host])
    assert sample.flaw_kept(sample.best - 0.6 * level * sample.flaw) == pytest.approx(40, abs=3)


def test_an_image_of_nothing_gets_no_good_score(sample):
    for image in (0 * sample.best, -sample.best, np.nan * sample.best, sample.best[1:]):
        with pytest.raises(InputError, match="image"):
            sample.share_left(image)
    for image in (np.ones_like(sample.best), np.random.default_rng(0).random(sample.best.shape)):
        assert sample.share_left(image) > 100


def test_short_scans_are_of_the_same_part():
    full, few, narrow, dim = (
        bench.specimen("crown", 0, scan, **SMALL).scan for scan in ("full", "36-views", "90-degrees", "low-dose")
    )
    np.testing.assert_allclose(few.geometry.angles_deg, full.geometry.angles_deg[::4])
    np.testing.assert_allclose(few.sinogram, full.sinogram[::4], atol=0.05)
    assert 87 < narrow.geometry.angles_deg.max() < 90
    noise = np.std((dim.sinogram - full.sinogram) * np.exp(-full.sinogram / 2))
    assert noise == pytest.approx((0.01 * full.open_beam_counts) ** -0.5, rel=0.05)


def test_the_cache_is_used_and_a_damaged_one_is_made_again(tmp_path, monkeypatch):
    first = bench.specimen("crown", cache=tmp_path, **SMALL)
    with monkeypatch.context() as patch:
        patch.delattr(physics, "simulate")
        np.testing.assert_array_equal(bench.specimen("crown", cache=tmp_path, **SMALL).best, first.best)
    (path,) = tmp_path.rglob("*.npz")
    path.write_bytes(path.read_bytes()[:5000])
    np.testing.assert_array_equal(bench.specimen("crown", cache=tmp_path, **SMALL).scan.sinogram, first.scan.sinogram)
    assert not np.array_equal(bench.specimen("crown", 1, cache=tmp_path, **SMALL).best, first.best)


@pytest.mark.slow
def test_a_method_that_fails_counts_as_the_worst():
    def picky(job):
        if job.scan.geometry.views < 100:
            raise ValueError("too few")
        return job.measured

    scores = bench.run({"picky": picky, "bent": (add_square, {"bend": 0.1})}, ["full", "36-views"], rod, **SMALL)
    assert scores.median("picky") == pytest.approx(100, abs=3) and scores.median("bent") < 80
    assert scores.median("picky", "36-views") == np.inf and "too few" in scores.rows[2].failure
    assert "failed" in [text.get_text() for panel in scores.sheet().axes for text in panel.texts]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"methods": "autoo"}, "no method"),
        ({"methods": {"mine": ("fbp", {"strength": 1})}}, "no option strength"),
        ({"methods": []}, "nothing to score"),
        ({"methods": "known-spectrum"}, "spectrum"),
        ({"scans": "few"}, "no scan"),
        ({"scans": "200-degrees"}, "no narrow range"),
        ({"kinds": "cabel"}, "no kind"),
        ({"seeds": [-1]}, "seed"),
        ({"scanner": "real"}, "no scanner"),
        ({"columns": 8}, "columns"),
    ],
)
def test_bad_choices_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        bench.run(**{"methods": "fbp", "scans": "full", "kinds": "crown", **SMALL} | changes)


@pytest.mark.slow
def test_the_command_scores_a_method_in_a_file_and_overwrites_nothing(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def square(job, bend: float = 0.0):\n    return job.measured + bend * job.measured**2"
    )
    command = "bench -o out --methods fbp,mine.py:square --bend 0.2 --kinds crown --scans full --columns 96"
    subprocess.run([sys.executable, "-m", "jbhc", *command.split()], cwd=tmp_path, check=True)
    with (tmp_path / "out/scores.csv").open() as file:
        left = {row["method"]: float(row["share_left"]) for row in csv.DictReader(file)}
    assert left["square"] == pytest.approx(bench.run(add_square, "full", "crown", **SMALL).rows[0].share_left, rel=1e-3)
    assert f"| full | fbp | {left['fbp']:.1f} |" in (tmp_path / "out/table.md").read_text()
    assert r"median \%" in (tmp_path / "out/table.tex").read_text()
    assert imread(tmp_path / "out/sheet.png").std() > 0.1
    assert run("bench", "-o", tmp_path / "out") == 2


@pytest.mark.slow
def test_the_readmes_headline_holds(request):
    words = r"leaves a median of ([\d.]+)% of the artifact, and ([\d.]+)% at worst"
    median, worst = map(float, re.search(words, (request.config.rootpath / "README.md").read_text("utf-8")).groups())
    scores = bench.run("auto", "full", scanner="lab")
    # Rounding steers `auto`'s segmentation, so the figures differ a little between processors.
    assert scores.median("auto") < median + 1
    assert max(row.share_left for row in scores.rows) < worst + 5
