"""Short scans of a measured walnut, and of measured discs over a narrow range. They need JBHC_DATA."""

import numpy as np
from benchmark_scans import measured_file
from common import arguments, panels, table, write
from scipy.io import loadmat
from skimage.filters import threshold_otsu

import jbhc
from jbhc.bench.specimens import least_squares

METHODS = ["fbp", "mac-tv", "auto-tv"]
HELSINKI_PIXEL = 0.2 * 410.66 / 553.74  # mm; that of the challenge's segmentations


def with_views(scan, views):
    geometry = scan.geometry.replace(angles_deg=scan.geometry.angles_deg[views])
    return jbhc.Scan(scan.sinogram[views], geometry, scan.open_beam_counts)


def draw(images, name):
    figure, axes = panels(-(-len(images) // 6), 6, 2.4, 2.6)
    for panel in axes.flat:
        panel.set_axis_off()
    for panel, (title, image) in zip(axes.flat, images.items(), strict=False):
        typical = np.exp(np.average(np.log(image[image > 0]), weights=image[image > 0] ** 0.5))
        panel.imshow(image, cmap="gray", clim=(-0.2 * typical, 2.5 * typical))
        panel.set_title(title, fontsize=9)
    write(figure, options.output, name)


def walnut(whole, strides):
    """No truth is known, so each image must predict the views that it was not given, after the best quadratic."""
    rows, images = [], {}
    for stride in strides:
        given = np.arange(whole.geometry.views) % stride == 0
        held_out = with_views(whole, ~given)
        row = [int(given.sum())]
        for method in METHODS:
            result = jbhc.correct(with_views(whole, given), method)
            paths = np.asarray(jbhc.DirectRadon(held_out.geometry, result.grid)(result.image))
            powers = np.array([paths**0, paths, paths**2])
            predicted = np.tensordot(least_squares(powers, held_out.sinogram), powers, 1)
            row.append(100 * np.linalg.norm(predicted - held_out.sinogram) / np.linalg.norm(held_out.sinogram))
            images[f"{row[0]} views, {method}"] = result.image
        rows.append(row)
    table("The walnut: error in the other views, %", ["Views", *METHODS], rows)
    draw(images, "short-scans-walnut")


def discs():
    """The challenge's score: the Matthews correlation of the image, cut at Otsu's threshold, with its segmentation."""
    rows, images = [], {}
    for degrees in (90, 60, 30):
        row = [degrees]
        for disc in ("ta", "tb"):
            scan = with_views(jbhc.load(measured_file(f"htc2022/htc2022_{disc}_full.mat")), slice(2 * degrees + 1))
            truth = loadmat(measured_file(f"htc2022/htc2022_{disc}_full_recon_fbp_seg.mat"))["reconFullFbpSeg"]
            image = np.maximum(jbhc.correct(scan, "auto-tv", size=512, pixel_size=HELSINKI_PIXEL).image, 0)
            row.append(np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel())[0, 1])
            images[f"{disc}, {degrees} degrees"] = image
        rows.append(row)
    table("The Helsinki discs: auto-tv's score", ["Degrees", "ta", "tb"], rows)
    draw(images, "short-scans-discs")


parser = arguments(__doc__)
parser.add_argument("--only", choices=["walnut", "discs"])
options = parser.parse_args()
if options.only in (None, "walnut") and (path := measured_file("walnut/walnut.npz")):
    walnut(jbhc.load(path), [6] if options.quick else [2, 4, 6])
if options.only in (None, "discs") and not options.quick and measured_file("htc2022"):
    discs()
