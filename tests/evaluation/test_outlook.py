"""A forecast's totals, its plots for every family, and the files of the command."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import statespace as ss
from statespace.evaluation import forecasting
from statespace.io.digits import rounded
from tests.cli.running import DONE, FUTURES, REFUSED, contents, quick, run, saved  # noqa: F401
from tests.known_fits import known_fit
from tests.toy_patches import Turnover, toy_survey

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _tidy():
    yield
    plt.close("all")


def test_totals_are_added_within_each_future(monkeypatch):
    """With one chance for every patch, the total is binomial: far narrower than summed limits."""
    monkeypatch.setattr(forecasting, "_CELLS_PER_BATCH", 20_000)
    data, draws = toy_survey(), 1000
    fit = known_fit(Turnover(), data, persistence=0.2, colonisation=0.2)
    ahead = ss.outlook(fit, 1, draws=draws, seed=1)
    totals = ahead.totals.isel(year=0)
    for ending, level in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        assert abs(totals[f"occupied_patches_{ending}"] - stats.binom(60, 0.2).ppf(level)) <= 1
    networks = stats.binom(6, 1 - 0.8**10)
    assert abs(totals.occupied_networks - networks.mean()) < 4 * networks.std() / np.sqrt(draws)
    own = ahead.forecast.abundance.isel(year=0, patch=(data.network == "n2").values)
    assert totals.network_total_abundance.sel(network="n2") == pytest.approx(own.sum().item())
    assert ahead.futures.occupied_patches.equals(ahead.futures.p_occupied.sum("patch"))
    assert ahead.futures.sizes["draw"] == 3

    lines = ss.report.plot_forecast_networks(ahead, ["n2"])[0].lines
    seen = data.occupied[(data.network == "n2").values].sum("patch")
    np.testing.assert_equal(lines[-1].get_ydata(), seen.values)
    with pytest.raises(ss.InputError, match="no network 'n9'"):
        ss.report.plot_forecast_networks(ahead, ["n9"])


def test_later_surveys_are_totalled_over_the_places_that_were_surveyed():
    data = toy_survey()
    fit = known_fit(Turnover(), data, persistence=0.9, colonisation=0.2)
    later = pd.DataFrame({"patch": ["000", "001"], "year": 2010, "occupied": [1.0, 0.0]})
    ahead = ss.outlook(fit, surveys=later, draws=2)
    expected = np.where(data.occupied[:2, -1], 0.9, 0.2).sum()
    assert ahead.totals.places_with_a_detection.item() == pytest.approx(expected)
    assert ahead.seen.places_with_a_detection.sel(year=2010) == 1
    assert ahead.totals_table["lower"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ibm",
        "spom",
        "incidence",
        "occupancy",
        "abundance",
        "ricker",
        "gompertz",
        "spread-counts",
        "spread",
    ],
)
def test_every_family_has_its_plots(name, tmp_path):
    model = ss.models.create_model(name)
    whole = model.simulate({}, 9, np.random.default_rng(0))
    fit = known_fit(model, whole.isel(year=slice(7)))
    later = next(iter(model.to_tables(whole.isel(year=slice(7, None))).values()))
    for way, request in {"steps": {"steps": 6}, "later": {"surveys": later}}.items():
        ahead = ss.outlook(fit, draws=20, seed=1, **request)
        page = ss.report.write_forecast(ahead, tmp_path / f"{way}.html")
        assert "base64" in page.read_text(encoding="utf-8")
        dots = [line for ax in ss.report.plot_forecast_totals(ahead) for line in ax.lines]
        assert any(line.get_label() == "seen" and len(line.get_ydata()) for line in dots)


@pytest.mark.usefixtures("quick")
def test_the_command_writes_short_numbers_with_totals_and_a_report(tmp_path):
    words = ["forecast", saved("spom", tmp_path / "run"), *FUTURES, "--out", tmp_path / "f.csv"]
    assert run(*words) in DONE
    files = contents(tmp_path)
    assert not re.search(rb"\d{9}", files["f.csv"] + files["f-totals.csv"])
    by_year = pd.read_csv(tmp_path / "f.csv").groupby("year").p_occupied.sum()
    totals = pd.read_csv(tmp_path / "f-totals.csv").query("quantity == 'occupied_patches'")
    np.testing.assert_allclose(totals["mean"], by_year, rtol=1e-5)
    assert b"NOT CONVERGED" in files["f-report.html"]

    (tmp_path / "f.csv").unlink()  # as a script may, that knows of no other file
    assert run(*words) in DONE
    assert not list(tmp_path.glob("*-replaced-*"))
    (tmp_path / "f-report.html").write_text("<!doctype html>\n<p>Mine</p>")
    assert run(*words, "--overwrite") == REFUSED


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(
    ("earlier", "leave"), [("f.txt", []), ("f-totals.csv", []), ("f-totals.csv", ["--overwrite"])]
)
def test_the_files_that_come_unasked_lose_no_earlier_result(earlier, leave, tmp_path):
    words, out = ["forecast", saved("ricker", tmp_path / "run"), *FUTURES], tmp_path / "out"
    assert run(*words, "--steps", 3, "--out", out / earlier) in DONE
    before = {text for name, text in contents(out).items() if not name.startswith(".")}
    assert run(*words, "--out", out / "f.csv", *leave) in DONE
    assert before <= set(contents(out).values())


@pytest.mark.usefixtures("quick")
def test_other_commands_round_their_results_and_not_the_users_numbers(tmp_path):
    counts, patches = (saved(name, tmp_path / name) for name in ("ricker", "occupancy"))
    (new := tmp_path / "new.csv").write_text("area\n512.3456789\n")
    for words in (
        ["stack", counts, *FUTURES],
        ["trends", counts, "--draws", 20, "--seed", 1],
        ["effects", patches],
        ["predict", patches, "--table", new],
    ):
        assert run(*words, "--out", tmp_path / "out" / f"{words[0]}.csv") in DONE
    tables = {file.stem: pd.read_csv(file, dtype=str) for file in tmp_path.glob("out/*.csv")}
    assert len(tables) == 5
    assert tables["predict"].pop("area").item() == "512.3456789"
    for name, table in tables.items():
        results = table.drop(columns=["value", "from", "to"], errors="ignore")
        assert not re.search(r"[1-9]\d{9}", results.to_csv()), name


@given(st.floats(-1e15, 1e15) | st.floats(1e-11, 1e-4).map(lambda gap: 1 - gap))
def test_rounding_keeps_six_digits_and_makes_nothing_certain(value):
    (short,) = rounded(pd.DataFrame({"x": [value]})).x
    assert short == pytest.approx(value, rel=5.1e-6, abs=0)
    if 0 < value < 1 - 1e-11:
        assert 0 < short < 1
    if abs(value) < 0.999:
        assert float(f"{short:.6g}") == short
    if value.is_integer():
        assert short == value
