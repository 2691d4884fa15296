"""Which sparsity prior serves a blind, polychromatic reconstruction best, on the benchmark's few-view scans.

`auto-tv` fits the beam blind. Each prior then reconstructs its corrected projections anew, from FBP, so all have the
same beam. A prior's strength is chosen on two kinds of part at 40 views, and it is scored on seven others.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from common import arguments, panels, table, write

import jbhc
from jbhc import bench, objective, solvers

TUNING, TESTING = ("cable", "crown"), bench.KINDS[6:]
STRENGTHS = (0.3, 1.0, 3.0)  # of the gradient that noise puts on a pixel
CHOSEN = {"TV": 1.0, "reweighted TV": 1.0, "TGV": 1.0, "wavelets": 0.3, "undecimated wavelets": 1.0}  # by --tune
MODEL_ERROR = 0.3  # pixels of typical matter on each ray, as in `auto-tv`
FLOOR = 0.3  # of the typical grey; reweighting spares steps above it
HAAR = objective.Wavelet("haar", 3)


def differences(prediction):
    image = prediction.image
    return jnp.stack([jnp.diff(image, axis=0, append=image[-1:]), jnp.diff(image, axis=1, append=image[:, -1:])])


PRIORS = {
    "TV": lambda weight: objective.Composite(objective.L21(weight), differences),
    "reweighted TV": lambda weight: objective.Composite(objective.L21(weight), differences),
    "TGV": objective.TotalGeneralisedVariation,
    "wavelets": lambda weight: objective.WaveletL1(weight, HAAR),
    "undecimated wavelets": lambda weight: objective.UndecimatedWaveletL1(weight, HAAR),
}


@cache
def blind_fit(kind, views):
    specimen = bench.specimen(kind, 0, f"{views}-views", columns=options.columns)
    return specimen, jbhc.correct(
        specimen.scan, "auto-tv", size=specimen.grid.size, pixel_size=specimen.grid.pixel_size
    )


@cache
def projector(views, is_parallel):
    """In pixels the benchmark has only these geometries, so all parts share their compiled solves."""
    size = options.columns
    if is_parallel:
        return jbhc.Radon(jbhc.Geometry(np.arange(views) * 180 / views, size, 1.0))
    return jbhc.Radon(jbhc.Geometry(np.arange(views) * 360 / views, size, 3.0, 8 * size / 2.25, 24 * size / 2.25))


def reconstructed(kind, views, prior, strength):
    """In attenuation a pixel."""
    specimen, fit = blind_fit(kind, views)
    scan, grid = specimen.scan, specimen.grid
    radon = projector(views, scan.geometry.is_parallel)
    assert np.allclose(radon.geometry.lines().offset * grid.pixel_size, scan.geometry.lines().offset)
    grey = np.sum(fit.image**2) / np.abs(fit.image).sum()
    weights = 1 / (np.exp(scan.sinogram) / scan.open_beam_counts + (MODEL_ERROR * grey * grid.pixel_size) ** 2)
    stiffness = np.median(np.asarray(radon.T(weights))[specimen.plain > grey / 2])
    weight = np.float32(strength * np.sqrt(stiffness))
    step = solvers.PrimalDual("image", solvers.RampPreconditioner(min(2 * views / (np.pi * grid.size), 0.25)))

    def solved(term, image):
        terms = [objective.WeightedLeastSquares(fit.corrected, weights), term, objective.NonNegative()]
        total = jbhc.Objective(radon, terms)
        own_step = solvers.PrimalDual(None, step.preconditioner) if prior == "TGV" else step
        solution = jbhc.solve(total, jbhc.Unknowns(image), own_step, max_iterations=options.iterations, tolerance=1e-4)
        statuses.append(str(solution.status))
        return solution.unknowns.image

    image = solved(PRIORS[prior](weight), jnp.maximum(jbhc.fbp(fit.corrected, radon.geometry, radon.grid), 0))
    if prior == "reweighted TV":
        penalty = objective.L21(weight).reweighted(differences(jbhc.Unknowns(image)), FLOOR * grey * grid.pixel_size)
        image = solved(objective.Composite(penalty, differences), image)
    return np.asarray(image)


def tuned(prior):
    def left(strength):
        shares = [blind_fit(kind, 40)[0].share_left(reconstructed(kind, 40, prior, strength)) for kind in TUNING]
        print(prior, strength, np.round(shares, 1), flush=True)
        return np.mean(shares)

    return min(STRENGTHS, key=left)


def draw(images, views):
    figure, axes = panels(len(TESTING), len(strengths), 2.1, 2.3)
    for (prior, kind), panel in zip(((p, k) for k in TESTING for p in strengths), axes.flat, strict=True):
        specimen, image = blind_fit(kind, views)[0], images[prior][kind]
        panel.imshow(image / np.median(image[specimen.host]), cmap="gray", clim=(-0.2, 2))
        panel.set_title(f"{prior}: {specimen.share_left(image):.0f}%", fontsize=9)
        panel.set_axis_off()
    write(figure, options.output, f"priors-{views}-views")


parser = arguments(__doc__)
parser.add_argument("--columns", type=int, default=192)
parser.add_argument("--views", type=int, nargs="+", default=[20, 40, 80])
parser.add_argument("--iterations", type=int, default=400, help="the most for one solve")
parser.add_argument("--priors", nargs="+", choices=PRIORS, default=list(PRIORS), help="TGV and wavelets are slow")
parser.add_argument("--tune", action="store_true", help="choose the strengths again")
options = parser.parse_args()
PRIORS = {name: PRIORS[name] for name in options.priors}
if options.quick:
    TESTING = ["crown"]
    options.columns, options.views, options.iterations = 96, [40], 20

statuses = []
strengths = {prior: tuned(prior) if options.tune else CHOSEN[prior] for prior in PRIORS} | {"auto-tv": ""}
rows = {prior: [prior, strength] for prior, strength in strengths.items()}
for views in options.views:
    images = {
        prior: {kind: reconstructed(kind, views, prior, strengths[prior]) for kind in TESTING} for prior in PRIORS
    }
    images["auto-tv"] = {kind: blind_fit(kind, views)[1].image for kind in TESTING}
    for prior, row in rows.items():
        pairs = [(blind_fit(kind, views)[0], image) for kind, image in images[prior].items()]
        left = [specimen.share_left(image) for specimen, image in pairs]
        flaws = [specimen.flaw_kept(image) for specimen, image in pairs]
        print(views, prior, np.round(left, 1), np.round(flaws), flush=True)
        row.append(f"{np.median(left):.1f} / {np.nanmedian(flaws):.0f}")
    draw(images, views)
headings = ["Prior", "Strength", *(f"{views} views" for views in options.views)]
table("Median artifact left / median contrast of the flaw, %", headings, rows.values())
print(f"\n{statuses.count('converged')} of {len(statuses)} solves converged.")
