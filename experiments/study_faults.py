"""How often the test of a scan finds each fault, and how often it accuses a sound scan.

The benchmark's parts are scanned on its laboratory scanner, and each fault is then put into the projections. Nothing is
fitted or reconstructed.
"""

from collections import Counter

import numpy as np
from common import arguments, table
from scipy import ndimage

import jbhc
from jbhc import bench, prepare


def moved(scan, shift_of):
    """`shift_of` takes each view's time, from 0 to 1, and its angle in radians; and gives per cent of the width."""
    geometry = scan.geometry
    shifts = shift_of(np.linspace(0, 1, geometry.views), np.radians(geometry.angles_deg)) * geometry.columns / 100
    views = [ndimage.shift(view, shift, mode="nearest") for view, shift in zip(scan.sinogram, shifts, strict=True)]
    return scan.changed(sinogram=np.array(views))


def stated(scan, **changes):
    return scan.changed(geometry=scan.geometry.replace(**changes))


def with_range(scan, factor):
    return stated(scan, angles_deg=factor * scan.geometry.angles_deg)


def with_gap(scan):
    columns, first = scan.geometry.columns, int(0.6 * scan.geometry.columns)
    geometry = scan.geometry.replace(columns=columns - 3)
    return scan.changed(sinogram=np.delete(scan.sinogram, range(first, first + 3), 1), geometry=geometry)


def as_parallel(scan):
    return stated(scan, detector_pitch=scan.geometry.axis_pitch, source_to_axis=None, source_to_detector=None)


def hardened(scan):
    return scan.changed(sinogram=scan.sinogram * np.linspace(1.025, 0.975, scan.geometry.views)[:, None])


def thinned(scan, views):
    geometry = scan.geometry.replace(angles_deg=scan.geometry.angles_deg[views])
    return jbhc.Scan(scan.sinogram[views], geometry)


JITTER = np.random.default_rng(0).standard_normal(10_000)
# Each with the name that it should get.
FAULTS = {
    "None": (None, lambda scan: scan),
    "None, in a ninth of the views": (None, lambda scan: thinned(scan, slice(None, None, 9))),
    "None, in two thirds of the range": (None, lambda scan: thinned(scan, slice(scan.geometry.views * 2 // 3))),
    "The source drifts by 2% of the width": ("movement", lambda scan: moved(scan, lambda t, a: 2 * t - 1)),
    "The part creeps by 2%": ("movement", lambda scan: moved(scan, lambda t, a: 2 * t * np.cos(a + 1))),
    "A knock of 1%": ("movement", lambda scan: moved(scan, lambda t, a: 1.0 * (t > 0.3))),
    "A jitter of 0.3%": ("movement", lambda scan: moved(scan, lambda t, a: 0.3 * JITTER[: len(t)])),
    "Half the range is stated": ("angles", lambda scan: with_range(scan, 0.5)),
    "Twice the range is stated": ("angles", lambda scan: with_range(scan, 2)),
    "The range is stated 3% short": ("angles", lambda scan: with_range(scan, 0.97)),
    "A fan is stated as parallel": ("distances", as_parallel),
    "A gap of 3 columns": ("gap", with_gap),
    "Attenuation falls by 5% as the beam hardens": ("hardness", hardened),
}


def found_in(scan):
    steps = prepare.prepared(scan).steps
    return [*steps.get("faults_undone", ()), *steps.get("faults", ())]


parser = arguments(__doc__)
parser.add_argument("--seeds", type=int, nargs="+", default=[0])
options = parser.parse_args()
kinds, size = (["crown"], {"columns": 96}) if options.quick else (bench.KINDS, {})
scans = [bench.specimen(kind, seed, scanner="lab", **size).scan for kind in kinds for seed in options.seeds]
groups = {
    "Fan, full turn": [scan for scan in scans if not scan.geometry.is_parallel],
    "Parallel, half a turn": [scan for scan in scans if scan.geometry.is_parallel],
}
rows = []
for fault, (name, spoilt) in FAULTS.items():
    rows.append([fault])
    for group in groups.values():
        found = [found_in(spoilt(scan)) for scan in group]
        print(fault, Counter(map(tuple, found)), flush=True)
        right = sum(name in names for names in found)
        rows[-1].append(f"{right} / {sum(map(bool, found)) - right} / {found.count([])}")
table("Scans in which the fault is named rightly / as another / not at all", ["Fault", *groups], rows)
