"""`invade` and `spread-theory`, on the shipped examples."""

import shutil

import pandas as pd
import pytest

import statespace as ss
from statespace.report.spread_theory import QUESTIONS
from tests.cli.running import INVADE, REFUSED, contents, run

SETTINGS = ss.bundled_path("models/invasion")
pytestmark = pytest.mark.usefixtures("quick")
ANSWERS = {
    "stratified-diffusion": "doubles every 3.91 years",
    "density-dependent-dispersal": "pushed from behind",
    "density-dependent-diffusion": "approaches 1.16 km a year",
    "least-habitat": "needs over 19%",
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_each_question_has_an_example(question, tmp_path, capsys):
    assert run("spread-theory", question, "--out", tmp_path) == REFUSED
    assert "Give a value for" in capsys.readouterr().err
    settings = SETTINGS / f"{question}.toml"
    assert run("spread-theory", question, "--settings", settings, "--out", tmp_path) == 0
    assert ANSWERS[question] in capsys.readouterr().out
    assert ANSWERS[question] in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(tmp_path / f"{question}.csv")) > 50


def test_old_intervals_go_but_a_map_that_the_user_changed_or_reads_stays(tmp_path, capsys):
    out = ["--out", tmp_path, "--overwrite"]
    assert run(*INVADE, "--set", "year_sd=.3", "--draws", 2, *out) == 0
    before = contents(tmp_path)
    assert run(*INVADE, "--habitat", tmp_path / "chance.tif", *out) == REFUSED
    assert "is an input" in capsys.readouterr().err
    assert contents(tmp_path) == before

    assert run(*INVADE, *out) == 0
    assert [file.name for file in tmp_path.glob("*.tif")] == ["arrival.tif"]
    shutil.copy(SETTINGS / "invader.toml", tmp_path / "arrival.tif")
    before = contents(tmp_path)
    assert run(*INVADE, *out) == REFUSED
    assert contents(tmp_path) == before
