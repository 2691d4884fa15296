"""Section 2.1 of Gu and Dogandzic 2013: does a blind fit gain from having p + J unknowns rather than p + 2J?

Both fits share the data, objective, start, steps and stopping rule. The mass-attenuation fit moves the image and
the spectrum. The photon-energy fit also moves each bin's attenuation.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import arguments, panels, table, write

import jbhc
from jbhc import metrics, models, objective, physics, solvers
from jbhc._methods._shared.mac_family import negativity_weight

jax.config.update("jax_enable_x64", True)  # float32 cannot hold the small eigenvalues

WIDTH = 11.0  # mm
COUNTS = 1e5
EMPTY_BIN = 1e-5
PARTS = {"mass attenuation": "model.spectrum", "photon energy": "model"}


class Lines(eqx.Module):
    """The photon-energy model of one material. With its attenuations frozen it is the mass-attenuation model."""

    spectrum: jax.Array
    log_attenuation: jax.Array  # a logarithm keeps them positive

    def __call__(self, paths):
        return models.photon_energy(paths[None], self.spectrum, jnp.exp(self.log_attenuation)[None])


def fit(measured, bins, part):
    """The objective, start and stopping rule of `mac`."""
    attenuation = models.geometric_grid(bins)
    spectrum = np.where(attenuation == 1, 1 - bins * EMPTY_BIN, EMPTY_BIN)
    start = jbhc.Unknowns(jbhc.fbp(measured, geometry) * grid.disc(), Lines(jnp.array(spectrum), jnp.log(attenuation)))
    terms = [
        objective.LeastSquares(measured),
        objective.NegativityPenalty(negativity_weight(geometry, grid)),
        objective.LogBarrier(1.0, 1.002),
    ]
    step = solvers.Alternate(solvers.ConjugateGradient("image"), solvers.BarrierNewton(part))
    return jbhc.solve(jbhc.Objective(radon, terms), start, step, tolerance=2e-3, max_iterations=iterations)


@jax.jit
def sensitivity(model, paths, measured):
    """The Jacobian in the logarithms of the spectrum, then of the attenuations, over the residual's standard deviation.

    Its square is the Gauss-Newton Hessian, where an eigenvalue of 1 means a standard error of a factor e. The full
    Hessian would hide the flat directions: the fit ends on its constraints, where the data term's gradient is not 0.
    """

    def predict(logarithms):
        log_spectrum, log_attenuation = jnp.split(logarithms, 2)
        return Lines(jnp.exp(log_spectrum), log_attenuation)(paths).ravel()

    point = jnp.concatenate([jnp.log(model.spectrum), model.log_attenuation])
    return jax.jacfwd(predict)(point) / jnp.std(model(paths) - measured)


def spread(values, form=".3g"):
    low, high = (format(value, form) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


parser = arguments(__doc__)
parser.add_argument("--size", type=int, default=96, help="pixels a side, and detector columns")
parser.add_argument("--bins", type=int, nargs="+", default=[5, 17], help="J; each must be odd")
parser.add_argument("--seeds", type=int, default=2, help="draws of the noise")
options = parser.parse_args()
if options.quick:
    options.size, options.bins, options.seeds = 48, [5], 1
if any(bins < 3 or bins % 2 == 0 for bins in options.bins):
    parser.error("--bins takes odd numbers from 3, so that one bin has attenuation 1")

size, views, iterations = options.size, *((30, 40) if options.quick else (90, 1000))
grid, phantom = jbhc.Grid(size, WIDTH / size), physics.casting()
geometry = jbhc.Geometry(np.arange(views) * 180 / views, size, grid.pixel_size)
radon, truth = jbhc.Radon(geometry, grid, mask=True), phantom.fractions(grid)[0]
scans = [
    physics.simulate(phantom, geometry, physics.gamma_spectrum(), open_beam_counts=COUNTS, seed=seed)
    for seed in range(options.seeds)
]
sinograms = [jnp.asarray(scan.sinogram, float) for scan in scans]

fits, hessians = [], []
figure, axes = panels(len(options.bins), 4, 3.8, 3.2)
for bins, (descent, lines, eigenvalues, vectors) in zip(options.bins, np.atleast_2d(axes), strict=True):
    for colour, (name, part) in zip(["C0", "C1"], PARTS.items(), strict=True):
        solutions = [fit(measured, bins, part) for measured in sinograms]
        found = [solution.unknowns for solution in solutions]
        misfits = [np.sqrt(2 * np.asarray(s.history["least_squares"]) / (views * size)) for s in solutions]
        fits.append(
            (
                bins,
                name,
                spread([metrics.relative_square_error(unknowns.image, truth) for unknowns in found]),
                spread([misfit[-1] for misfit in misfits]),
                spread([int(solution.iterations) for solution in solutions], "d"),
                ", ".join(sorted({str(solution.status) for solution in solutions})),
            )
        )

        model, free = found[0].model, 2 * bins if part == "model" else bins
        jacobian = np.asarray(sensitivity(model, radon(found[0].image), sinograms[0]))[:, :free]
        _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
        values, weights = singular**2, directions.T**2
        flat, empty = values < 1, np.asarray(model.spectrum) < 1e-3
        in_empty = f"{weights[np.resize(empty, free)][:, flat].sum() / flat.sum():.0%}" if flat.any() else ""
        distinct = 1 + np.sum(np.diff(np.sort(np.asarray(model.log_attenuation)[~empty])) > np.log(1.2))
        hessians.append((bins, name, free, np.sum(~flat), flat.sum(), in_empty, empty.sum(), distinct))

        descent.semilogy(misfits[0], colour, label=name)
        lines.loglog(np.exp(model.log_attenuation), model.spectrum, colour + "o", mfc="none")
        eigenvalues.semilogy(np.arange(free) + 1, values, colour + ".-")
    descent.set(title=f"J = {bins}", xlabel="iteration", ylabel="root mean square residual")
    descent.legend()
    lines.set(title="Fitted lines", xlabel="attenuation", ylabel="share of the beam")
    eigenvalues.axhline(1, color="k", ls=":")
    eigenvalues.set(title="Gauss-Newton Hessian", xlabel="direction", ylabel="eigenvalue")
    shown = vectors.imshow(weights, cmap="gray_r", clim=(0, 1), extent=(0.5, free + 0.5, free + 0.5, 0.5))
    vectors.axhline(bins + 0.5, color="C1")
    vectors.set(title="Photon energy: eigenvectors", xlabel="direction")
    vectors.set_yticks([0.5 * bins, 1.5 * bins], ["spectrum", "attenuation"], rotation=90, va="center")
    figure.colorbar(shown, ax=vectors, label="component squared")

table(
    f"The range over {options.seeds} seed(s) of the noise",
    ["J", "Fit", "RSE, %", "RMS residual", "Iterations", "Status"],
    fits,
)
table(
    "Directions of the model's Gauss-Newton Hessian, for the first seed",
    ["J", "Fit", "Unknowns", "Determined", "Near null", "Their weight in empty bins", "Empty bins", "Distinct lines"],
    hessians,
)
write(figure, options.output, "study_models")
