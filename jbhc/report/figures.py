"""The report's pictures as Matplotlib figures."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree
from matplotlib.figure import Figure

from jbhc._pipeline.result import Result
from jbhc._util.arrays import Scalar
from jbhc.objective import taylor_remainders
from jbhc.report import images, plots
from jbhc.report.rendering import as_figure, label_axes
from jbhc.solvers import Solution

# Indices into the steps of `taylor_remainders`: where a dotted slope starts, and where it is set beside its curve.
_GUIDE_START = 8
_GUIDE_ANCHOR = 12
_GUIDE_LIFT = 3  # the factor by which it lies above the curve there, so that neither hides the other


def before_and_after(result: Result) -> Figure:
    """Both images and their difference, in a window each for the host, any dense material, and the air.

    The first row also shows where the metrics are measured, and the last shows the residuals.

    Args:
        result: From `jbhc.correct`. Of a volume, its `shown_slice` is drawn.

    Returns:
        A figure 10 inches wide.
    """
    return as_figure(images.before_and_after(result))


def profile(result: Result) -> Figure:
    """Attenuation before and after, along the dashed line of `before_and_after`. Dense inserts go off the top.

    Args:
        result: From `jbhc.correct`.

    Returns:
        A graph of 1/mm against x in mm.
    """
    return as_figure(plots.profile(result))


def curve_and_residuals(result: Result) -> Figure:
    """The hardening that was undone, and what the image still cannot explain.

    Args:
        result: From `jbhc.correct`.

    Returns:
        Two graphs: measured against corrected log attenuation, and the histograms of `result.residuals`. The first
        shows a sample of the rays if the correction is no single curve.
    """
    return as_figure(plots.curve_and_residuals(result))


def history(result: Result | Solution) -> Figure:
    """The magnitude of each term of the objective, by iteration.

    Args:
        result: From `jbhc.correct` with an iterative method, or from `jbhc.solve`.

    Returns:
        A logarithmic graph with a line for each series in `result.history` that is not zero throughout.

    Example:
        >>> from jbhc import report
        >>> from jbhc.solvers import BarrierNewton, solve
        >>> solution = solve(lambda x: (x - 1) ** 2 + 1, 0.0, BarrierNewton())
        >>> report.history(solution).axes[0].get_title()
        'Convergence'
    """
    return as_figure(plots.history(result))


def taylor_plot(f: Callable[[PyTree], Scalar], x: PyTree, seed: int = 0) -> Figure:
    """Check a function's derivatives by eye, from what its Taylor series leaves out along a random direction.

    After the value, the gradient and the Hessian, the remainders shrink as h, h^2 and h^3 with the step h. So with
    right derivatives they run parallel to the dotted slopes 1, 2 and 3, until rounding takes over.

    Args:
        f: A scalar function that JAX can differentiate twice.
        x: Where to check it: an array, or any pytree of arrays.
        seed: Of the direction.

    Returns:
        A log-log graph of `jbhc.objective.taylor_remainders`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jbhc import report
        >>> figure = report.taylor_plot(lambda x: jnp.sum(jnp.exp(x)), jnp.ones(3))
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['after the value', 'after the gradient', 'after the Hessian']
    """
    steps, all_remainders = taylor_remainders(f, x, seed)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    last_terms = ("value", "gradient", "Hessian")
    for order, (last_term, remainders) in enumerate(zip(last_terms, all_remainders, strict=True), 1):
        positive = np.where(remainders > 0, remainders, np.nan)
        (line,) = axes.loglog(steps, positive, "o-", ms=3, label=f"after the {last_term}")
        guide_steps = steps[_GUIDE_START:]
        guide = _GUIDE_LIFT * remainders[_GUIDE_ANCHOR] * (guide_steps / steps[_GUIDE_ANCHOR]) ** order
        axes.loglog(guide_steps, guide, ":", color=line.get_color())
    label_axes(axes, "Taylor remainders", "relative step", "remainder")
    return figure
