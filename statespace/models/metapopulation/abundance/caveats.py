"""What the abundance model tells its user about its approximations and its priors."""

from __future__ import annotations

import xarray as xr

from statespace.models.metapopulation.abundance import scales
from statespace.models.metapopulation.survey.layout import each_visit
from statespace.models.plan import Plan
from statespace.wording import readable

APPROXIMATION = (
    "The filter treats patches as independent given the years before, matches each patch's "
    "distribution of animals only in its zero, mean and variance, and carries quality on a grid. "
    "In simulated surveys of 150 patches and 12 years that shifted no estimate by more than 0.4 "
    "posterior sd; in a far larger survey the same shift is more sds. With counts in the hundreds, "
    "half the default quality_levels gave 1.1 sd. To check a fit, double them."
)


def has_repeats(data: xr.Dataset) -> bool:
    """Whether any patch was visited twice in a year."""
    return bool((each_visit(data).made.sum(axis=2) > 1).any())


def of_survey(data: xr.Dataset, annual: bool, year_effects: bool) -> list[str]:
    """Say which parameters this design of survey leaves to their priors."""
    notes, repeats = [], has_repeats(data)
    if repeats or "control_true" in data:
        notes.append(
            "Detection is learnt from repeat or control visits, on the assumption that no animal "
            "comes or goes between a year's visits, none is counted twice, and detection varies "
            "only as modelled. If it varies more, true numbers come out wrong, usually too high."
        )
    else:
        notes.append(
            "With one visit a year and no control visits, detection rests largely on its prior, "
            "and so do capacity and the true numbers of animals. Predicted counts hardly depend "
            "on it."
        )
    if not annual:
        notes.append(
            "Unmarked animals tell survivors from recruits only by how steady the counts are. The "
            "sum of survival and growth is known better than either"
            + (
                "."
                if repeats
                else ", and with single counts their split rests largely on the priors."
            )
            + " Give survival a prior if you know it, or set annual = true if none lives a year."
        )
    notes.append(
        "Unless many patches were colonised, immigration_variation and immigration_quality_slope "
        "rest on their priors; and so does quality_change, unless the survey is long."
    )
    if year_effects and data.sizes["year"] < 6:
        notes.append("With so few years, the variation among them rests largely on its prior.")
    if not (data["occupied"] > 0).any():
        notes.append(
            "The species was never seen here, so the data show only that it is rare or absent."
        )
    return notes


def of_scales(
    data: xr.Dataset, count: float | None, spacing: float | None, reach: float | None
) -> list[str]:
    """Say what was taken from the scale of the data, and what they lack."""
    notes = [
        "The default priors of capacity, background_immigration and initial_abundance are wide, "
        f"and centred by a typical count of {readable(count or 0)}"
        + (
            f"; that of dispersal_distance by patches {readable(spacing)} m apart"
            if spacing
            else ""
        )
        + ". Those come from the survey, unless typical_count or patch_spacing is set."
    ]
    if not scales.is_placed(data):
        notes.append(
            "No distances between patches are known, so none exchanges migrants with another, and "
            "all immigrants come from unknown sources."
        )
    elif reach:
        notes.append(
            f"Patches over {readable(reach)} m apart exchange no migrants. If dispersal_distance "
            "is not far below that, fit again with a longer reach."
        )
    if not scales.areas_differ(data):
        notes.append("Areas are unknown or all alike, so quality stands for size as well.")
    return notes


def of_plans(landscape: xr.Dataset, plans: list[Plan], by_area: bool, compete: bool) -> list[str]:
    """Say how futures take a manager's changes."""
    notes = []
    if not compete and any(not (plan.present == plans[0].present).all() for plan in plans):
        notes.append(
            "Patches do not compete for migrants: removing one sends no more to the others, and "
            "adding one takes none from them. A fit with competition_range lets them."
        )
    if any(plan.quality_shift.any() for plan in plans):
        notes.append("A change of quality lasts, while the patch's own quality drifts beneath it.")
    if not by_area and any((plan.radius != plans[0].radius).any() for plan in plans):
        notes.append("No rate of this fit depends on area, so resizing a patch changes nothing.")
    return notes
