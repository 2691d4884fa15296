"""A random part in a random scanner. No scan is made by a projector or a model of scatter that a method uses.

The ranges of the draws are those of laboratory microfocus scanners. Any change to them needs a new `VERSION`.
"""

import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import platformdirs
from scipy import ndimage

from jbhc import models, physics
from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._radon.fbp.inverse import fbp
from jbhc._util.arrays import NumpySinogram
from jbhc._util.errors import InputError
from jbhc._util.version import __version__
from jbhc.bench.kinds import DRAWS, Kind, Part
from jbhc.bench.specimens import Specimen, least_squares

VERSION = 1
SCANS = ("full", "60-views", "120-degrees", "low-dose")

_SCANNERS = ("textbook", "lab")
_SHORT_SCAN = r"(?P<number>\d+)-(?P<unit>views|degrees)"
_LOW_DOSE = 0.01  # of the full scan's photons, which leaves 1,000 to 10,000 a ray
_FLAW = -0.08  # the change of density in a patch of the host, which a correction must keep
_LEAST_FLAW = 6  # pixels of radius; the score's smoothing would hide a smaller one
_LEAST_COLUMNS = 64  # with fewer, aliasing hides the hardening
_SCINTILLATOR = "CsI:4.51"

Arrays = dict[str, np.ndarray]


def specimen(
    kind: str | Kind,
    seed: int = 0,
    scan: str = "full",
    *,
    scanner: str = "textbook",
    columns: int | None = None,
    cache: str | Path | bool = True,
) -> Specimen:
    """One scan of the benchmark.

    Args:
        kind: One of `KINDS`, or a function from a NumPy generator to a `Part`, whose scans are not cached.
        seed: It draws the part, the tube, the geometry, the exposure and the noise.
        scan: "full" has 1.5 views a column. "60-views" has that many over the same angles, each as exposed.
            "120-degrees" has the full scan's views within that range. "low-dose" has 1% of the photons. The numbers
            may be any.
        scanner: "textbook" has Kramers' spectrum and a scintillator. "lab" adds the tube's characteristic lines, a
            blur, up to 4% of veiling glare and up to 1% of scatter, and its scans state their voltage.
        columns: Of the detector, and the image's size. By default it is drawn from 320, 384 and 448.
        cache: The folder in which to keep the scan, True for the user's cache folder, or False for none.

    Returns:
        The scan, and the means to score an image of it.

    Raises:
        InputError: If there is no such kind, scan or scanner, or the seed or the columns are unfit.

    Example:
        >>> from jbhc import bench
        >>> crown = bench.specimen("crown", columns=96, cache=False)
        >>> crown.share_left(crown.plain), crown.share_left(crown.best)
        (100.0, 0.0)
    """
    check_choices(kind, seed, scan, scanner, columns)
    setup = _Setup.drawn(DRAWS[kind] if isinstance(kind, str) else kind, seed, scanner == "lab", columns)
    folder = _cache_folder(cache) if isinstance(kind, str) else None
    name = f"{kind}-{seed}-{scanner}-{setup.grid.size}"

    truth = _cached(folder, name, setup.full_scan_and_truth)
    geometry = _geometry_of(scan, setup.geometry)
    counts = setup.counts * (_LOW_DOSE if scan == "low-dose" else 1)
    measured = truth.pop("measured")[: geometry.views]
    if scan == "low-dose" or scan.endswith("views"):
        measured = _cached(folder, f"{name}-{scan}", lambda: {"measured": setup.exposed(geometry, counts)})["measured"]
    tube_kv = setup.part.kv if setup.is_lab else None
    title = f"{name_of(kind)} {seed}"
    return Specimen(Scan(measured, geometry, counts, name=title, tube_kv=tube_kv), setup.grid, **truth)


def name_of(kind: str | Kind) -> str:
    return kind if isinstance(kind, str) else getattr(kind, "__name__", type(kind).__name__)


def check_choices(kind: str | Kind, seed: int, scan: str, scanner: str, columns: int | None) -> None:
    if not callable(kind) and kind not in DRAWS:
        raise InputError(f"There is no kind of part {kind!r}; choose from {', '.join(DRAWS)}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}; give a whole number from 0.")
    short = re.fullmatch(_SHORT_SCAN, str(scan))
    if scan not in SCANS and not (short and int(short["number"]) > 1):
        raise InputError(f"There is no scan {scan!r}; give full, low-dose, or the like of 60-views or 120-degrees.")
    if short and short["unit"] == "degrees" and int(short["number"]) > 180:
        raise InputError(f"The scan {scan} is no narrow range; give at most 180-degrees.")
    if scanner not in _SCANNERS:
        raise InputError(f"There is no scanner {scanner!r}; choose from {', '.join(_SCANNERS)}.")
    if columns is not None and not (isinstance(columns, int | np.integer) and columns >= _LEAST_COLUMNS):
        raise InputError(f"There are {columns!r} columns; give a whole number from {_LEAST_COLUMNS}.")


def _geometry_of(scan: str, full: Geometry) -> Geometry:
    short = re.fullmatch(_SHORT_SCAN, scan)
    if not short:
        return full
    number, angles = int(short["number"]), np.asarray(full.angles_deg)
    if short["unit"] == "degrees":
        return full.replace(angles_deg=angles[angles < number])
    return full.replace(angles_deg=np.arange(number) * angles[1] * len(angles) / number)


@dataclass(frozen=True, eq=False)
class _Setup:
    """All that a seed draws.

    Attributes:
        blur: The detector's standard deviation, in cells.
        glare: The share of the signal that is spread.
        scatter: Its peak, over the open beam.
        reach: Of the scatter's exponential tails, in cells; the glare's is a third of it.
        rng: It goes on to draw the full scan's noise.
    """

    part: Part
    seed: int
    geometry: Geometry
    grid: Grid
    counts: float
    spectrum: physics.Spectrum
    is_lab: bool
    blur: float
    glare: float
    scatter: float
    reach: float
    rng: np.random.Generator

    @classmethod
    def drawn(cls, kind: Kind, seed: int, is_lab: bool, columns: int | None) -> "_Setup":
        rng = np.random.default_rng([seed, *name_of(kind).encode()])
        part = kind(rng)
        if not isinstance(part, Part):
            raise InputError(f"The kind {name_of(kind)} gives a {type(part).__name__}; it must give a bench.Part.")
        drawn_columns = rng.choice([320, 384, 448])
        counts = 10 ** rng.uniform(5, 6)
        is_parallel = rng.random() < 0.25
        columns = int(columns or drawn_columns)
        views, pitch = 3 * columns // 2, 2.25 * part.radius / columns
        if is_parallel:
            geometry = Geometry(np.arange(views) * 180 / views, columns, pitch)
        else:
            geometry = Geometry(np.arange(views) * 360 / views, columns, 3 * pitch, 8 * part.radius, 24 * part.radius)

        tube = physics.tube_spectrum(part.kv, part.filters)
        stopped = -np.expm1(-rng.uniform(0.2, 0.6) * physics.material(_SCINTILLATOR).attenuation(tube.kev))
        spectrum = physics.Spectrum(tube.kev, tube.weights * stopped)
        blur = glare = scatter = 0.0
        if is_lab:
            blur, glare, scatter = rng.uniform([0.5, 0, 0], [0.9, 0.04, 0.01])
            scintillator = (_SCINTILLATOR, rng.uniform(0.2, 0.6))
            spectrum = physics.Tube(part.kv, part.filters, scintillator=scintillator).spectrum()
        reach = rng.uniform(0.08, 0.2) * columns
        grid = Grid(columns, pitch)
        return cls(part, seed, geometry, grid, counts, spectrum, is_lab, blur, glare, scatter, reach, rng)

    def exposed(self, geometry: Geometry, counts: float) -> NumpySinogram:
        """A further scan, with noise of its own."""
        primary, stray = self._primary_and_stray(geometry)
        return _with_noise(np.exp(-primary) + stray, counts, np.random.default_rng([self.seed, geometry.views]))

    def full_scan_and_truth(self) -> Arrays:
        """A lab scanner's `best` is also rid of the streaks that its blur draws along edges."""
        geometry, phantom = self.geometry, self._flawed
        primary, stray = self._primary_and_stray(geometry)
        measured = _with_noise(np.exp(-primary) + stray, self.counts, self.rng)

        across_cell = [geometry.replace(axis_column=geometry.axis_column + shift) for shift in (-1 / 3, 0, 1 / 3)]
        chords = self._blurred(np.mean([phantom.lengths(one) for one in across_cell], 0))
        attenuation = np.array([material.attenuation(self.spectrum.kev) for material in phantom.materials])
        hardened = primary
        if not self.is_lab:
            hardened = np.asarray(models.photon_energy(chords, self.spectrum.weights, attenuation))
        linear = np.tensordot(least_squares(chords, primary), chords, 1)
        best = linear + measured + np.log(np.exp(-hardened) + stray)

        flaw = _FLAW * self._flaw.chords(geometry).reshape(geometry.shape) if self._flaw else np.zeros(geometry.shape)
        sinograms = np.array([*chords, self._blurred(flaw), best, measured], np.float32)
        images = np.asarray(fbp(sinograms, geometry, self.grid))
        return {
            "measured": measured,
            "materials": images[:-3],
            "flaw": images[-3],
            "best": images[-2],
            "plain": images[-1],
        }

    @cached_property
    def _flaw(self) -> physics.Ellipsoid | None:
        """A patch in the thickest of the host, or None if the host is too thin for one."""
        grid = self.grid
        depth = ndimage.distance_transform_edt(self.part.phantom.fractions(grid, 1)[0] > 0.9) * grid.pixel_size
        row, column = np.unravel_index(depth.argmax(), depth.shape)
        radius = min(0.6 * depth.max(), grid.radius / 12)
        patch = physics.Ellipsoid(grid.x()[0, column], grid.y()[row, 0], radius)
        return patch if radius > _LEAST_FLAW * grid.pixel_size else None

    @property
    def _flawed(self) -> physics.Phantom:
        phantom = self.part.phantom
        return phantom.add(self._flaw, phantom.materials[0], _FLAW) if self._flaw else phantom

    def _primary_and_stray(self, geometry: Geometry) -> tuple[NumpySinogram, NumpySinogram]:
        """The log attenuation of the primary beam, and what is added to its transmission."""
        sharp = physics.simulate(self._flawed, geometry, self.spectrum).sinogram
        primary = -np.log(self._blurred(np.exp(-sharp)))
        transmitted = np.exp(-primary)
        kernel = np.exp(-np.abs(np.arange(-geometry.columns, geometry.columns + 1)) / self.reach)
        scattered = ndimage.convolve1d(np.e * primary * transmitted, kernel / kernel.sum(), mode="constant")
        veiled = ndimage.convolve1d(transmitted, kernel**3 / np.sum(kernel**3), mode="nearest")
        return primary, self.scatter * scattered + self.glare * (veiled - transmitted)

    def _blurred(self, rays: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter1d(rays, self.blur, mode="nearest") if self.blur else rays


def _with_noise(transmission: NumpySinogram, counts: float, rng: np.random.Generator) -> NumpySinogram:
    """As log attenuation. A ray with no photon is given half of one."""
    return -np.log(np.maximum(rng.poisson(counts * transmission), 0.5) / counts).astype(np.float32)


def _cache_folder(cache: str | Path | bool) -> Path | None:
    if cache is False:
        return None
    home = platformdirs.user_cache_path("jbhc") if cache is True else Path(cache)
    return home / f"bench-{VERSION}-jbhc-{__version__}"


def _cached(folder: Path | None, name: str, make: Callable[[], Arrays]) -> Arrays:
    """A damaged file is made again, and a folder that cannot be written costs only time."""
    if folder is None:
        return make()
    path = folder / f"{name}.npz"
    with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as file:
        return dict(np.load(file))
    arrays = make()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            np.savez(Path(scratch, path.name), **arrays)  # type: ignore[arg-type]
            Path(scratch, path.name).replace(path)
    return arrays
