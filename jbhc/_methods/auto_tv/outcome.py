"""From the last state of `auto-tv` to its result."""

from dataclasses import replace

import jax
import numpy as np

from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods.auto.model import reported_scanner, scanner_details
from jbhc._methods.auto_tv.state import State, has_very_few_views
from jbhc._methods.base import Job, Outcome
from jbhc._radon.coverage import has_wedge, missing_wedge

# Times the noise and the error allowed to the model. Sound fits left 0.3 to 0.7, and views that disagree 1.7 or more.
UNEXPLAINED = 1.3


def outcome_of(job: Job, state: State) -> Outcome:
    """On the job's own grid, and at the scale that keeps FBP's grey values. The model takes mm of each band."""
    assert state.model is not None and state.solution is not None
    scale = np.float32(matching_scale(state.paths, job.measured))
    bands = slice(None) if state.level is None else slice(1)
    columns = job.scan.geometry.columns
    fitted = jax.device_get(state.model.scanner(np.float32(columns)).beam)
    model = replace(fitted, strengths=state.model.fitted_greys()[bands], hardening=fitted.hardening[bands])
    scanner = reported_scanner(state.model, state.job.measured, columns, None, model)
    glare, scatter = scanner.glare, scanner.scatter

    ingredients = {"any materials" if state.level is None else "one material": True, "glare": glare, "scatter": scatter}
    details = {
        "model": " and ".join(name for name, is_fitted in ingredients.items() if is_fitted),
        **scanner_details(scanner),
        "residual_over_noise": state.misfit,
    }
    return Outcome(
        image=scale * state.moved_to(job).image,
        corrected=scale * state.paths,
        model=model,
        glare=glare,
        scatter=scatter,
        scanner=scanner,
        extra=state.solution.unknowns.extra,
        status=state.solution.status,
        warnings=_warnings(state),
        details=details,
        history=state.solution.history,
    )


def _warnings(state: State) -> list[str]:
    misfit = state.misfit
    warnings = []
    if not misfit < UNEXPLAINED:
        warnings.append(
            f"The image leaves {misfit:.1f} times as much of the views unexplained as noise would. Check the centre of "
            "rotation, the angles and the flat field, and that the part is within the field of view."
        )
    if has_very_few_views(state.job):
        warnings.append(
            f"{state.job.scan.geometry.views} views are very few for an image of this size, so a faint flaw in a light "
            "material may be lost or invented. Compare it with an image of larger pixels."
        )
    if has_wedge(state.job.scan.geometry):
        wedge = missing_wedge(state.job.scan.geometry)
        warnings.append(
            f"No view shows an edge that runs in the {wedge:.0f} degrees that are missing. Such edges in the image are "
            "the prior's guess: a crack or a wall in those directions may be absent, invented or out of place, and "
            "grey values are uncertain."
        )
        if state.level is None:
            warnings.append(
                "Air and one material do not explain the views, so expect the part's shape to be distorted."
            )
    if state.level is not None:
        warnings.append(
            "The part was taken to be of one material, since air and one grey explain these views. "
            "A second one may be painted as that material, or as air."
        )
    return warnings
