"""The formulas that users of other occupancy programs write first."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import statespace as ss
from statespace.fitting.own_units import slope_table
from statespace.fitting.provenance import as_stored_in
from statespace.models import Incidence, Occupancy
from tests.models.metapopulation import tiny
from tests.models.metapopulation.survey.studies import CASES, PATCHES, crossed
from tests.models.metapopulation.turnover import field_study, oracles
from tests.models.metapopulation.turnover.test_cases import best_values
from tests.models.metapopulation.turnover.test_turnover import log_likelihood

SHIFTS = {1: 0.0, 2: 1.5, 3: -1.0}
LABELS = {
    "numbers": {1: 1, 2: 2, 3: 3},
    "from 0": {1: 0, 2: 1, 3: 2},
    "days": {1: 95, 2: 130, 3: 170},
    "months": {1: "April", 2: "May", 3: "June"},
}


def unbalanced():
    """Shuffled visits, two in five of which were skipped, with no covariates."""
    rng = np.random.default_rng(0)
    visits = field_study.simulate(12, 4, 3, rng, skipped=0.4)[1]
    return visits.drop(columns=["wind", "observer"]).sample(frac=1, random_state=rng)


def read(rows, patches=None):
    return ss.read_survey(patches, rows, spatial=False)


def by_visit(labels, data):
    model = Occupancy(year_effects=(), detection_covariates="~ C(visit)").adapted_to(data)
    stem = "detection_on_visit" if labels[1] == 1 else "detection_on_visit_label"
    return model, model.values({f"{stem}[{labels[visit]}]": SHIFTS[visit] for visit in (2, 3)})


def by_hand(visits, v):
    visits = visits.assign(chance=expit(logit(v["detection"]) + visits.visit.map(SHIFTS)))
    rates = v["initial_occupancy"], lambda _: v["colonisation"], lambda _: v["extinction"]
    return sum(
        oracles.forward_log_likelihood(own, range(2001, 2005), *rates)
        for _, own in visits.groupby("patch")
    )


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_detection_by_visit_follows_the_labels_whichever_visits_were_skipped(labels):
    visits = unbalanced()
    data = read(visits.assign(visit=visits.visit.map(labels)))
    model, values = by_visit(labels, data)
    assert log_likelihood(model, data, values) == pytest.approx(by_hand(visits, values))

    rng = np.random.default_rng(0)
    ahead = model.forecast(data, tiny.draws_of(model, 20, **values), 2, rng).p_detected
    chances = [0, *expit(logit(values["detection"]) + np.array([0, 1.5, -1]))]
    np.testing.assert_allclose(np.unique(ahead), sorted(chances), rtol=1e-6)


@pytest.mark.parametrize("labels", [LABELS["numbers"], LABELS["months"]], ids=["numbers", "months"])
def test_a_later_year_of_third_visits_is_not_taken_for_first_ones(labels):
    visits = unbalanced().query("year < 2004 or visit == 3")
    written = visits.assign(visit=visits.visit.map(labels))
    data = read(written.query("year < 2004"))
    model, values = by_visit(labels, data)
    joined = model.append(data, ss.Source(written.query("year == 2004")))
    assert log_likelihood(model, joined, values) == pytest.approx(by_hand(visits, values))


def test_totals_cannot_give_detection_by_visit():
    totals = crossed(patch=list("AB"), year=[2001]).assign(detections=[1, 2], visits=3)
    with pytest.raises(ss.InputError, match="a row for each visit"):
        Occupancy(detection_covariates="~ C(visit)").adapted_to(read(totals))
    joined = Occupancy().append(
        read(unbalanced()), ss.Source(totals.assign(patch=["S0", "S1"], year=2005))
    )
    assert "Totals do not say which visits" in "".join(map(str, joined.attrs.values()))


def test_a_simulation_has_the_usual_number_of_visits():
    rows = crossed(patch=list("ABCDEF"), year=[2001, 2002], visit=range(1, 7)).assign(occupied=1)
    data = read(rows.query("visit < 3 or (patch == 'A' and year == 2001)"))
    simulated = Occupancy().simulate({}, 2, np.random.default_rng(0), data)
    assert (simulated.visits == 2).all()
    assert (simulated.visit_occupied.count("visit") == 2).all()


def test_years_as_a_factor_take_the_place_of_random_ones():
    data = read(unbalanced())
    model = Occupancy(extinction_covariates="~ factor(Year)").adapted_to(data)
    assert model.year_effects == ("colonisation",)
    assert "in place of any random year effect" in " ".join(model.caveats(data))
    with pytest.raises(ss.InputError, match="let years vary at random instead"):
        model.forecast(data, tiny.draws_of(model), 1, np.random.default_rng(0))
    trend = Occupancy(extinction_covariates="~ year").adapted_to(data)
    assert trend.year_effects == ("colonisation", "extinction")


def with_effort(fillers):
    rows = crossed(patch=list("ABC"), year=[2001, 2002, 2003])
    rows = rows.assign(occupied=[1, None, 0, 0, 1, None, 1, 1, 0], effort=np.arange(9.0))
    rows.loc[rows.occupied.isna(), "effort"] = fillers
    return read(rows)


@pytest.mark.parametrize("covariates", [["effort"], "~ effort"])
def test_years_without_a_survey_do_not_scale_a_covariate_of_detection(covariates):
    model = Occupancy(detection_covariates=covariates).adapted_to(with_effort([0, 9999]))
    made = np.array([0, 2, 3, 4, 6, 7, 8])
    assert model.covariate_scales["effort"] == pytest.approx((made.mean(), made.std()))


def test_a_run_that_was_scaled_over_all_years_resumes_with_that_scale():
    data, asked = with_effort([0, 9]), Occupancy(detection_covariates=["Effort"])
    options = {"detection_covariates": ["effort"], "covariate_scales": {"effort": [4.3, 3.1]}}
    model = as_stored_in({"model": "occupancy", "options": options}, asked, data).adapted_to(data)
    assert model.covariate_scales == {"effort": (4.3, 3.1)}


@pytest.mark.parametrize("scale", [(0, 0), (0, -1)])
def test_an_impossible_scale_is_refused(scale):
    with pytest.raises(ss.InputError, match="sd above 0"):
        Occupancy(detection_covariates=["effort"], covariate_scales={"effort": scale})


def test_the_slope_of_a_scaled_column_is_per_unit_of_the_column():
    data = with_effort([0, 0])
    model = Occupancy(detection_covariates="~ scale(effort)").adapted_to(data)
    slopes = slope_table(model, data, tiny.draws_of(model))
    assert slopes["unit"].tolist() == ["logit per unit of effort"]


def test_coordinates_are_covariates():
    rows = crossed(patch=list("ABC"), year=[2001, 2002]).assign(occupied=[1, 0] * 3)
    data = read(rows, PATCHES)
    model = Occupancy(initial_covariates="~ y").adapted_to(data)
    shift = model.predictors(data)["initial"].shift({"initial_on_y": 1}).ravel()
    np.testing.assert_allclose(shift, (PATCHES.y - PATCHES.y.mean()) / PATCHES.y.std(ddof=0))
    degrees = pd.DataFrame({"patch": list("ABC"), "lon": 20.0, "lat": [60.0, 60.1, 60.2]})
    with pytest.raises(ss.InputError, match="Use y in a formula"):
        Occupancy(initial_covariates="~ lat").adapted_to(read(rows, degrees))


@pytest.mark.parametrize("formula", ["~ when", "~ poly(when, 2)"])
@pytest.mark.parametrize(
    ("pattern", "remedy"),
    [("2001-05-1{}", "day of the year"), ("1{}/5/2001", "day of the year"), ("0{}:30", "minutes")],
)
def test_dates_and_times_are_not_called_spoilt_numbers(formula, pattern, remedy):
    visits = unbalanced()
    data = read(visits.assign(when=visits.visit.map(pattern.format)))
    with pytest.raises(ss.InputError, match=remedy):
        Occupancy(detection_covariates=formula).adapted_to(data)


def test_patches_without_positions_are_pointed_to_distances():
    files = {n: ss.Source(CASES / "distances-only" / f"{n}.csv") for n in ("patches", "surveys")}
    with pytest.raises(ss.InputError, match="--distances may take their place"):
        Incidence().read(files)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.errors.ConvergenceWarning")
def test_a_validation_says_beside_its_scores_what_it_could_not_learn(tmp_path):
    visits = unbalanced()
    method = np.where(visits.year == 2004, "dog", np.where(visits.visit == 1, "eye", "net"))
    model = Occupancy(year_effects=(), detection_covariates="~ method + (1 | patch)")
    brief = {"chains": 1, "warmup": 50, "draws": 50, "workers": 1, "seed": 1}
    ss.validate(model, read(visits.assign(method=method)), start=2004, out=tmp_path / "v", **brief)
    said = " ".join(ss.compare([tmp_path / "v"]).cautions)
    assert "saw nothing of detection_on_method[dog]" in said
    assert "(1 | patch) are not refitted" in said


def every_third_year():
    rows = pd.read_csv(CASES / "constant-covariate-in-gaps" / "surveys.csv")
    rows = rows.melt([rows.columns[0], "elev"], var_name="year", value_name="occupied")
    rows = rows.assign(year=rows.year.str[-4:].astype(int), elev=rows.elev.astype(float))
    return rows.rename(columns={rows.columns[0]: "patch"})


def test_one_slip_in_a_constant_of_the_site_leaves_the_others_known_between_surveys():
    rows = every_third_year()
    rows.loc[0, "elev"] += 1
    data, model = read(rows), Occupancy(year_effects=(), extinction_covariates=["elev"])
    assert "elev changes over the years in only 1 of the patches" in data.attrs["notices"]
    found = best_values(model.adapted_to(data), data, detection=0.999)
    assert found["extinction_on_elev"] == pytest.approx(1.22, abs=0.06)
    assert not model.doubts(data)


def test_gaps_in_a_column_that_drifts_slowly_are_warned_of():
    rows, model = every_third_year(), Occupancy(extinction_covariates="~ elev")
    noise = np.random.default_rng(0).normal(size=len(rows))
    (doubt,) = model.doubts(read(rows.assign(elev=rows.elev + noise)))
    assert "missing in 67% of the patch-years" in doubt
    assert not model.doubts(read(rows.assign(elev=noise)))


def test_fillers_of_several_kinds_do_not_pass_for_a_sites_elevation():
    rows = crossed(patch=list("ABC"), year=range(2001, 2005))
    rows = rows.assign(occupied=[1, None, 0, 1] * 3, elev=np.repeat([120.0, 340, 75], 4))
    rows.loc[rows.occupied.isna(), "elev"] = [0, 340, 9999]
    np.testing.assert_array_equal(read(rows).elev, [120, 340, 75])
