"""What the evidence on a correction means to its user: a verdict, a reason and warnings."""

import math

from jbhc._core.scan import Scan
from jbhc._methods._evidence.artifact_left import ArtifactLeft, invented_edges
from jbhc._methods._evidence.resolution import working_job
from jbhc._methods._evidence.weighing import Evidence, weigh
from jbhc._methods.base import Job

CORRECTED = "corrected"
PARTLY_CORRECTED = "partly corrected"
UNCHANGED = "unchanged"

# Of the edges. One streak painted between two pins gives 2 to 8%, by the draw of the noise, and most good corrections
# give none.
_MOST_INVENTED = 0.01
_SYMMETRIC = 1.0  # an uncertainty as large as the whole correction
_WELL_SUPPORTED = 0.8  # of the correction; chosen to leave room for what the model lacks

# The most that may be left in a result that is called corrected. Against the truth, `whole` reads 21% or more where
# about 30% is left, and up to 7% where under 10% is. The others rest on fewer pixels, and need more room.
_LITTLE_LEFT = ArtifactLeft(whole=0.17, worst_material=0.35, worst_place=0.3)


def reason_against(evidence: Evidence) -> str:
    """One sentence on a correction that is no better than plain FBP."""
    if evidence.has_lost_matter:
        return f"The correction would turn material into air: {evidence.vanished:.0%} of the part's area."
    if not evidence.is_flatter:
        return "The correction makes the image hardly flatter, if at all."
    return "The projections are consistent as measured, so the non-uniformity is real density."


def reason_for(left: ArtifactLeft) -> str:
    """One sentence on a correction that was applied."""
    if math.isnan(left.whole):
        return "The correction makes a binned copy of the scan flatter."
    return (
        f"Of the artifact above the noise, {left.whole:.0%} is left on the whole, {left.worst_material:.0%} in the "
        f"worst material, and {left.worst_place:.0%} where it was strongest."
    )


def what_remains(left: ArtifactLeft) -> list[str]:
    """The warning, if any, that more than a little of the artifact is left."""
    if math.isnan(left.whole):
        return ["The image has no flat region, so the correction could not be checked. Look at the image."]
    places = "", " in one of the materials", " where it was strongest"
    for share, most, place in zip(left, _LITTLE_LEFT, places, strict=True):
        if share > most:
            amount = f"About {share:.0%} of the artifact" if share < 1 else "As much non-uniformity as before, or more,"
            return [
                f"{amount} remains{place}. It may be real texture or porosity, or an artifact that the model lacks, "
                "such as a K-edge, strong scatter, a bow-tie filter or the cone beam's. Look at the image."
            ]
    return []


def doubts_about(evidence: Evidence) -> list[str]:
    """The warning, if any, that real changes of density may have been flattened."""
    if evidence.uncertainty > _SYMMETRIC:
        return [
            "The part is too symmetric for its views to confirm the hardening, so its flatness was assumed and not "
            "measured. A real, gradual change of density from rim to core would have been removed as well."
        ]
    if evidence.consistent_fraction < _WELL_SUPPORTED - 2 * evidence.uncertainty:
        return [
            f"Data consistency supports only {evidence.consistent_fraction:.0%} of the correction. Real changes of "
            "density may have been taken for hardening, so do not trust gradual ones."
        ]
    return []


def second_opinion(job: Job, corrected: Scan, left: ArtifactLeft) -> list[str]:
    """The warning, if any, for a blind method that cannot judge its own correction."""
    if job.scan.steps.get("truncated"):  # the bright rim would be taken for an artifact that is left
        return []
    before = working_job(job)
    after = working_job(Job(corrected, job.grid))
    evidence = weigh(before, after.measured)
    if not evidence.is_better:
        return [f"This result is no better than plain FBP. {reason_against(evidence)} Try auto."]
    invented = invented_edges(before, after.measured)
    if invented > _MOST_INVENTED:
        return [
            f"{invented:.0%} of this image's edges are not in plain FBP. Streaks may have been taken for a material "
            "and painted in. Try auto."
        ]
    return [f"{remains} Try auto." for remains in what_remains(left)]
