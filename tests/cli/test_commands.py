import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import statespace as ss
from statespace.cli import main
from statespace.cli.request import later_tables
from statespace.io.bundled import bundled_path
from statespace.models.model_file import shipped_model_files
from statespace.models.registry import BUILT_IN
from statespace.report import run_report
from statespace.report.section import Finding, Section
from tests.cli.running import FIT
from tests.tiny_runs import tiny_fit

EXAMPLE = bundled_path("data/metapopulation")
INPUTS = ["--patches", EXAMPLE / "patches.csv", "--surveys", EXAMPLE / "surveys.csv"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.mark.parametrize("name", BUILT_IN)
def test_models_lists_every_parameter(name, capsys):
    assert run("models", name) == 0
    printed = capsys.readouterr().out
    assert all(p.name in printed for p in ss.models.create_model(name).parameters)


def test_models_lists_an_option_s_choices(capsys):
    assert run("models", "incidence") == 0
    assert "one of 'colonisation', 'extinction', 'detection'" in capsys.readouterr().out


def test_read_knows_later_observations_by_the_model_s_own_name_for_them():
    model = SimpleNamespace(inputs=[ss.models.Input("broods", ""), ss.models.Input("weather", "")])
    tables = later_tables(Path("later.csv"), None, ["broods.sheet=Late"], model)
    assert tables["surveys"].sheet == "Late"
    with pytest.raises(ss.InputError, match="Cannot use --read patches"):
        later_tables(Path("later.csv"), None, ["patches.sheet=Late"], ss.models.SPOM())


@pytest.mark.usefixtures("quick")
def test_fit_prints_a_failed_check(tmp_path, monkeypatch, capsys):
    findings = [Finding("Misfit. Too few zeros.", "warning"), Finding("Perhaps chance.")]
    monkeypatch.setattr(run_report, "checks_section", lambda _: Section("", findings=findings))
    monkeypatch.setattr(ss, "fit", lambda *_, **__: tiny_fit("ricker"))
    run(*FIT, "--out", tmp_path / "run")
    printed = capsys.readouterr()
    assert "Misfit. Too few zeros." in printed.err
    assert "Perhaps" not in printed.out + printed.err


def test_inspect_does_not_import_pymc():
    code = "import sys; from statespace.cli import main; main(['inspect', 'demo-ibm']); "
    code += "sys.exit('pymc' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "2000" in done.stdout
    assert ".csv" not in done.stdout


@pytest.mark.parametrize("name", shipped_model_files())
def test_shipped_model_files_read_their_data(name, field_data, capsys):
    assert run("inspect", name, "--data", field_data) == 0
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["inspect", "ibn"], "Did you mean 'ibm'"),
        (["inspect", "ibm", *INPUTS[:2]], "--surveys"),
        (["inspect", "ibm", *INPUTS, "--network", "9"], "9"),
        (["inspect", "ibm", *INPUTS, "--prior", "mortality=__import__('os')"], "mortality"),
        (["inspect", "ibm", *INPUTS, "--prior", "nest_survival=2"], "between 0 and 1"),
        (["inspect", "ibm", *INPUTS, "--read", "patches.colour=red"], "colour"),
        (["inspect", "missing.toml"], "missing.toml"),
        (["forecast", "nowhere", "--steps", "1", "--out", "f.csv"], "not a run folder"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause, capsys):
    assert run(*arguments) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    "save",
    [
        lambda table, path: table.to_csv(path, index=False, encoding="utf-8-sig"),
        lambda table, path: table.to_csv(path, index=False, encoding="utf-16", sep="\t"),
        lambda table, path: table.to_csv(
            path, index=False, sep=";", decimal=",", lineterminator="\r\n"
        ),
        lambda table, path: table.rename(columns=lambda c: f" {c.upper()}").to_csv(
            path, index=False
        ),
        lambda table, path: path.write_text("Field survey\n\n" + table.to_csv(index=False)),
    ],
    ids=["bom", "utf-16 tabs", "semicolons", "headers", "title"],
)
def test_files_as_people_save_them_read_alike(save, tmp_path):
    names = ("patches.csv", "surveys.csv", "controls.csv")
    for name in names:
        save(pd.read_csv(EXAMPLE / name), tmp_path / name)
    clean = ss.read_survey(*(EXAMPLE / name for name in names))
    assert ss.read_survey(*(tmp_path / name for name in names)).equals(clean)


def test_model_file_maps_columns_and_units(tmp_path):
    (tmp_path / "p.csv").write_text("site,x,y,size\n007,0,0,1\nb,0.05,0,1\nc,2,0,0.5\n")
    (tmp_path / "s.csv").write_text("patch,year,nests\n007,2001,2\nb,2001,3\nc,2003,0\n")
    (tmp_path / "m.toml").write_text(
        'model = "ibm"\n[inputs.patches]\npath = "p.csv"\n'
        'columns = { patch = "site", area = "size" }\nunits = { x = "km", y = "km", area = "ha" }\n'
        '[inputs.surveys]\npath = "s.csv"\ncolumns = { count = "nests" }\n'
        "[priors]\nmortality = 0.1\n"
    )
    file = ss.read_model_file(tmp_path / "m.toml")
    data = file.read()
    assert data["area"].to_series().to_dict() == {"007+b": 20_000, "c": 5000}
    assert data["count"].sel(patch="007+b", year=2001) == 5
    assert data["count"].sel(year=2002).isnull().all()
    assert "merged" in data.attrs["notices"]
    assert file.model.values()["mortality"] == 0.1


def test_simulate_fit_compare_and_forecast(tmp_path, capsys):
    surveys, patches = tmp_path / "s.csv", tmp_path / "s-patches.csv"
    assert run("simulate", "ibm", "--steps", 5, "--seed", 1, "--out", surveys) == 0
    short = [
        "--patches",
        patches,
        "--surveys",
        surveys,
        "--chains",
        1,
        "--warmup",
        30,
        "--draws",
        20,
    ]
    for name in ("ibm", "spom"):
        assert run("fit", name, *short, "--out", tmp_path / name) == 3
        assert "NOT CONVERGED" in capsys.readouterr().out
        assert json.loads((tmp_path / name / "run.json").read_text())["converged"] is False
        assert "<html" in (tmp_path / name / "report.html").read_text()
    assert run("fit", "ibm", *short, "--out", tmp_path / "ibm") == 2
    assert run("compare", tmp_path / "ibm", tmp_path / "spom", "--out", tmp_path / "both") == 3
    assert len(pd.read_csv(tmp_path / "both" / "comparison.csv")) >= 2
    assert run("forecast", tmp_path / "ibm", "--steps", 2, "--out", tmp_path / "f.csv") == 3
    columns = list(pd.read_csv(tmp_path / "f.csv"))
    assert columns[:4] == ["patch", "year", "p_occupied", "p_detected"]
    assert run("simulate", tmp_path / "ibm", "--steps", 3, "--out", tmp_path / "again.csv") == 3
    assert pd.read_csv(tmp_path / "again.csv")["year"].nunique() == 3

    scenario = tmp_path / "loss.toml"
    scenario.write_text('[[remove]]\npatches = ["P01"]\n')
    asked = ["--scenario", scenario, "--steps", 3, "--out"]
    assert run("simulate", tmp_path / "ibm", *asked, tmp_path / "less.csv") == 3
    assert "P01" not in set(pd.read_csv(tmp_path / "less-patches.csv")["patch"])
    assert run("viability", tmp_path / "spom", *asked, tmp_path / "spom") == 2
    assert run("viability", tmp_path / "spom", "--draws", 4, *asked, tmp_path / "risk") == 3
    assert "Background immigration is OFF" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "risk" / "patch-ranking.csv")) == 30
    assert "NOT CONVERGED" in (tmp_path / "risk" / "report.html").read_text()
