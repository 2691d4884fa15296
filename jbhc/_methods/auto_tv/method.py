"""`auto-tv` itself. Each round lowers one objective, over the image x and the model's parameters:

    1/2 sum_i w_i (y_i - model(A x)_i)^2  +  TV(x)  +  negativity(x)  +  flatness(x)  +  anchor(x)  +  prior(model)

The numbers here are chosen values, tried on simulated parts of many kinds.
"""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods.auto.model import reported_scanner, scanner_details
from jbhc._methods.auto_tv.missing_views import as_one_material, can_be_completed, refitted, roughly_filled
from jbhc._methods.auto_tv.rounds import first_image, round_of_any_materials, round_of_one_material
from jbhc._methods.auto_tv.state import State, around_the_part, coarsened, finer_jobs, has_very_few_views
from jbhc._methods.base import Job, Outcome
from jbhc._methods.mac_tv import mac_tv
from jbhc._radon.coverage import has_wedge, missing_wedge
from jbhc._util.errors import InputError

# The early rounds are run on a grid of about so many pixels or voxels, which bounds their time.
_WORKING_PIXELS = 640**2
_WORKING_VOXELS = 64**3
_ROUNDS = 5  # before the last; later ones change little, and drift along what the data leave open
_STRAY_ROUND = 3  # by then the hardening is mostly gone, so what stray signal explains is not that
_STRAY_COST = 0.99  # over the cost without, which the extra freedom lowers a little even on clean data
_CAUTIONS = (1.0, 10.0, 100.0)  # tried in turn, while the fit diverges
_DIVERGING = 1.5  # times the least misfit so far
_FINAL_STRENGTH = 1.4  # times that of the fit, which a stronger prior would bias; more costs faint contrast
_SHORT = Customisation(max_iterations=30, tolerance=0)  # a round can be rough, as the next starts anew
_AFTER_ENLARGING = Customisation(max_iterations=60, tolerance=0)


def auto_tv(job: Job, custom: Customisation, *, strength: float = 1.0) -> Outcome:
    """Reconstruct a part of any materials from few views or a narrow range, and correct it blind.

    Args:
        job: The scan and its grid.
        custom: The user's own terms, operator and steps, and the limits of the solve. They apply to the last round.
            A model of the user's own has no bands of grey, so with one this is `mac-tv`.
        strength: A factor on the weight of total variation, which is set from the noise.

    Returns:
        The image, the fitted model, and the projections under it.

    Raises:
        InputError: If `strength` is not positive.
    """
    if not strength > 0:
        raise InputError(f"The strength is {strength}; auto-tv needs a positive one.")
    if custom.model is not None:
        return mac_tv(job, custom, strength=strength)
    expects_grid = custom.terms or custom.steps or custom.operator or custom.make_image
    grid = job.grid if expects_grid else around_the_part(job.scan, job.grid)
    whole = job if grid == job.grid else replace(job, grid=grid)

    state = as_one_material(whole, strength) if has_wedge(whole.scan.geometry) else None
    state = state or _as_any_materials(whole, strength)
    next_round = round_of_any_materials if state.level is None else round_of_one_material
    for finer in finer_jobs(state.job, whole):
        state = next_round(state.moved_to(finer), _AFTER_ENLARGING)
    return outcome_of(job, next_round(_for_final_image(state, whole, custom), custom))


def _for_final_image(state: State, whole: Job, custom: Customisation) -> State:
    """The beam is held, unless it has yet to be fitted at this resolution or to the user's terms."""
    if state.level is not None:
        return state.moved_to(whole)
    is_settled = state.job.grid == whole.grid and not (custom.terms or custom.steps or custom.operator)
    final = replace(state, strength=_FINAL_STRENGTH * state.strength, is_final=True)
    return replace(final, is_held=state.is_held or is_settled).moved_to(whole)


def _as_any_materials(whole: Job, strength: float) -> State:
    """The early rounds. A model with stray signal is a rival, which must earn its place, and so is `auto`'s."""
    working = coarsened(whole, _WORKING_VOXELS if whole.grid.slices else _WORKING_PIXELS)
    if has_wedge(whole.scan.geometry):
        state = roughly_filled(whole, strength).moved_to(working)
    elif has_very_few_views(working):  # the streaks of an uncorrected image would be taken for materials, and stay
        state = State(working, np.asarray(mac_tv(working, Customisation(), strength=strength).image), strength)
    else:
        state = first_image(working, strength)
    *bolder, safest = (replace(state, caution=caution) for caution in _CAUTIONS)
    state = next(filter(None, map(_unless_diverging, bolder)), None) or list(_early_rounds(safest))[-1]
    return _flatter_fit(state) if can_be_completed(working) else state


def _early_rounds(state: State) -> Iterator[State]:
    for number in range(_ROUNDS):
        before = state
        state = round_of_any_materials(before, _SHORT)
        if number == _STRAY_ROUND:
            rival = round_of_any_materials(before.with_stray(), _SHORT)
            state = rival if rival.cost < _STRAY_COST * state.cost else state
        yield state


def _unless_diverging(start: State) -> State | None:
    """The last early round; None once one explains the views far worse than the best, as after too long a step."""
    least_misfit = np.inf
    for state in _early_rounds(start):
        least_misfit = min(least_misfit, state.misfit)
        if not state.misfit < max(UNEXPLAINED, _DIVERGING * least_misfit):
            return None
    return state


def _flatter_fit(joint: State) -> State:
    """The refit, if it leaves the regions flatter and explains the views. Its first round only undoes FBP's blur."""
    try:
        refit = round_of_any_materials(refitted(joint), _AFTER_ENLARGING)
    except FloatingPointError:
        return joint
    old, new = (round_of_any_materials(state, _AFTER_ENLARGING) for state in (joint, refit))
    return new if new.unevenness < old.unevenness and new.misfit < max(old.misfit, UNEXPLAINED) else joint


# From the last state of `auto-tv` to its result.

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
