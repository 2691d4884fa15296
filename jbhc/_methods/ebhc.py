"""`ebhc`: the empirical beam hardening correction of Kyriakou and others (2010), a baseline of Jin, Bouman and Sauer.

Let p0 be the projection of the whole part, and p1 that of its dense material. The measurements y become

    y + c01 p1 + c11 p0 p1 + c02 p1^2

with the coefficients c whose reconstruction has the least total variation. This follows a second-hand account of the
paper; docs/papers.md lists the departures from it.
"""

import numpy as np

from jbhc._methods._shared.flattening import flattest_combination, template_projections
from jbhc._methods._shared.linearisation import add_correction
from jbhc._methods._shared.two_materials import NOTHING_DENSE, find_two_materials
from jbhc._methods.base import Job, Outcome


def ebhc(job: Job, *, threshold: float | None = None) -> Outcome:
    """Add to the FBP the flattest combination of the reconstructions of p1, p0 p1 and p1^2.

    Total variation also falls when the dense material is dimmed. So c01 is not free, but tied to c11 and c02 such
    that the dense material keeps its mean.

    Args:
        job: The scan and its grid. The coefficients are fitted on its survey.
        threshold: The grey level above which a pixel is dense, in 1/mm; found from the image by default.

    Returns:
        The corrected projections, scaled as in `mac`, and the labels unless the survey is a reduced scan. `details`
        gives "threshold_per_mm", "c01", "c11" and "c02". If nothing is dense, the scan is unchanged and a warning
        says so.
    """
    survey = job.survey
    materials = find_two_materials(survey, threshold)
    is_dense = survey.plain > materials.threshold
    if not is_dense.any():
        return Outcome(corrected=job.scan.frames, status="converged", warnings=[NOTHING_DENSE])

    p0, p1 = template_projections(survey, materials)
    basis_projections = np.array([p1, p0 * p1, p1**2])
    basis_images = survey.reconstruct(basis_projections)

    # Each row is a (c01, c11, c02) that adds nothing to the dense material's mean: one with c11 = 1, one with c02 = 1.
    dense_means = basis_images[:, is_dense].mean(axis=1)
    tied_c01 = -dense_means[1:] / dense_means[0]
    free_directions = np.column_stack([tied_c01, np.eye(2)])

    solution = flattest_combination(survey, np.tensordot(free_directions, basis_images, 1), materials.threshold)
    coefficients = (np.asarray(solution.unknowns) @ free_directions).astype(np.float32)
    corrected = add_correction(job, np.tensordot(coefficients, basis_projections, 1))
    c01, c11, c02 = coefficients.tolist()
    return Outcome(
        corrected=corrected.frames,
        model=None,
        labels=is_dense.astype(np.int8) if survey is job else None,
        status=solution.status,
        details={"threshold_per_mm": materials.threshold, "c01": c01, "c11": c11, "c02": c02},
    )
