"""No command loses a user's file, an input, or results that it has not yet replaced."""

import dataclasses
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import statespace as ss
from statespace.cli import commands
from statespace.cli.parser import build_parser
from statespace.io import ownership
from statespace.io.locks import locked
from statespace.io.tables import write_table
from statespace.report.viability_report import FILES
from tests.cli.running import (
    COUNTS,
    DONE,
    FIT,
    FUTURES,
    INVADE,
    REFUSED,
    STOPPED,
    VALIDATE,
    contents,
    run,
    saved,
)
from tests.tiny_runs import tiny_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning"),
    pytest.mark.usefixtures("quick"),
]
RELEASE = Path(__file__).parents[1] / "release" / "0.1.0"
SEASONS = ss.bundled_path("data/phenology")
COLONIES = ["stratified-diffusion", "--set", "speed=1", "--set", "years=5"]
RUN_FOR = {
    "viability": "spom",
    **dict.fromkeys(("effects", "predict"), "occupancy"),
    **dict.fromkeys(("flight", "captures"), "phenology"),
}
OF_A_RUN = {
    "report.html": "<html><body>My thesis</body></html>",
    "run.json": '{"format_version": 1, "model": "mine", "seed": 4}',
    "summary.csv": "parameter,mean,sd,r_hat\nslope,1,2,1\n",
    "posterior.nc": "from another program",
    "checkpoint/notes.txt": "the gate by the meadow",
    "checkpoint/chain-0.npz": "my chain",
}
THEIRS = {
    **OF_A_RUN,
    **{f"{name}/{file}": text for name in ("ibm", "spom") for file, text in OF_A_RUN.items()},
    **dict.fromkeys(FILES.values(), "patch,risk\nA,high\n"),
    "validation.json": '{"by": "me"}',
    "validation.nc": "from another program",
    "scores.csv": "site,year,count\nA,2001,3\n",
    "comparison.csv": "name,score\nA,1\n",
    "folds/1/sheep.txt": "counted twice",
    "reports/1-ricker.html": "<html>Mine</html>",
    "arrival.tif": "my own map",
    "arrival.png": "my own picture",
    "table.csv": "year,count\n2001,3\n",
    "table-patches.csv": "patch,owner\nA,parish\n",
}


def commands_that_write():
    choices = next(a.choices for a in build_parser("")._actions if a.dest == "command")
    writers = [name for name, sub in choices.items() if "--out" in sub._option_string_actions]
    return [name for name in writers if name != "examples"]  # which has no --overwrite


@pytest.fixture
def command(tmp_path, monkeypatch):
    """The words of a command that writes into a folder. A new command fails until it is here."""
    brief = {"chains": 1, "warmup": 10, "draws": 10, "seed": 1, "workers": 1}
    small = dataclasses.replace(ss.read_model_file("demo-ricker"), sampler=brief)
    monkeypatch.setattr(commands, "named", lambda _: small)  # for the demo
    (new := tmp_path / "new.csv").write_text("area\n500\n")
    one_case = ["--radii", 2, "--immigration", 0, "--initial", 20]
    counts = pd.read_csv(COUNTS).assign(grid_ref="SU123456")
    counts.head(8).to_csv(square := tmp_path / "square.csv", index=False)

    def words(name, out):
        model = RUN_FOR.get(name, "ricker")
        if not (folder := tmp_path / model).exists():
            saved(model, folder)
        table, few = ["--out", out / "table.csv"], ["--draws", 20, "--seed", 1]
        return {
            "demo": ["demo", "--out", out],
            "fit": [*FIT, "--out", out],
            "validate": [*VALIDATE, "--out", out],
            "compare": ["compare", folder, "--out", out],
            "forecast": ["forecast", folder, *FUTURES, *table],
            "stack": ["stack", folder, *FUTURES, *table],
            "trends": ["trends", folder, *few, *table],
            "effects": ["effects", folder, *table],
            "predict": ["predict", folder, "--table", new, *table],
            "viability": ["viability", folder, *FUTURES, "--out", out],
            "flight": [
                "flight",
                folder,
                "--temperature",
                SEASONS / "temperature.csv",
                *few,
                "--out",
                out,
            ],
            "captures": [
                "captures",
                folder,
                "--captures",
                SEASONS / "captures.csv",
                *few,
                "--out",
                out,
            ],
            "invade": [*INVADE, "--out", out],
            "spread-theory": ["spread-theory", *COLONIES, "--out", out],
            "analyse": ["analyse", "ricker", "--vary", "capacity", "--out", out],
            "squares": [
                "squares",
                "--series",
                square,
                "--recipe",
                "thesis",
                *one_case,
                "--out",
                out,
            ],
            "simulate": ["simulate", "spom", "--steps", 2, *table],
        }[name]

    return words


def plant(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return contents(folder)


@pytest.mark.parametrize("name", commands_that_write())
def test_every_command_leaves_a_users_files_intact(name, command, tmp_path, capsys):
    """The user moves away just what each refusal names, so every name is met in turn."""
    out = tmp_path / "theirs"
    theirs = plant(out, THEIRS)
    while (status := run(*command(name, out), "--overwrite")) == REFUSED:
        message = capsys.readouterr().err
        assert contents(out) == theirs
        assert run(*command(name, out)) == REFUSED
        assert contents(out) == theirs
        named = Path(message.rpartition("Error: ")[2].partition(" is in the way")[0])
        shutil.rmtree(named) if named.is_dir() else named.unlink()
        theirs = contents(out)
    assert status in DONE
    assert 0 < len(theirs) < len(THEIRS)
    written = contents(out)
    assert theirs.items() < written.items()

    assert run(*command(name, out)) == REFUSED
    assert contents(out) == written
    assert run(*command(name, out), "--overwrite") in DONE
    assert theirs.items() < contents(out).items()
    assert contents(out).keys() == written.keys()


@pytest.mark.parametrize("name", [n for n in commands_that_write() if n != "demo"])
def test_a_failure_or_a_second_writer_leaves_the_old_results_whole(
    name, command, tmp_path, monkeypatch, capsys
):
    out = tmp_path / "out"
    assert run(*command(name, out)) in DONE
    again = [*command(name, out), "--overwrite"]
    if name not in ("compare", "spread-theory", "effects", "analyse"):
        again += ["--seed", 2]
    old = contents(out)

    def visible():
        return {k: v for k, v in contents(out).items() if ownership.REPLACEMENT not in k}

    for flag in {"--chains", "--workers", "--draws", "--steps"} & set(again):
        assert run(*again, flag, 0) == REFUSED
        assert contents(out) == old

    file = "table.csv" if out / "table.csv" in again else ""
    with locked(out, file), ThreadPoolExecutor(1) as other:
        assert other.submit(run, *again).result() == REFUSED
    assert "Another statespace command is writing" in capsys.readouterr().err

    replace, last = os.replace, file or "report.html"

    def stopped_at_the_end(source, target):
        if Path(target) == out / last and not stops:
            stops.append(target)
            raise KeyboardInterrupt
        replace(source, target)

    stops = []
    monkeypatch.setattr(os, "replace", stopped_at_the_end)
    assert run(*again) == STOPPED
    assert visible() == old
    if name in ("fit", "validate"):
        assert "--resume in place of --overwrite" in capsys.readouterr().err
        assert run(*["--resume" if word == "--overwrite" else word for word in again]) in DONE
        assert contents(out).keys() == old.keys()
        record = ownership.RECORD if name == "fit" else ownership.VALIDATION
        assert b'"seed": 2' in contents(out)[record]


def test_either_the_old_run_or_its_interrupted_replacement_can_be_resumed(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    assert run(*FIT, "--out", tmp_path) in DONE
    with monkeypatch.context() as patch:
        patch.setattr("statespace.fitting.fit.predictive_groups", interrupt)
        assert run(*FIT, "--seed", 2, "--out", tmp_path, "--overwrite") == STOPPED
    plant(tmp_path, {"checkpoint/notes.txt": "mine"})
    for seed in (1, 2):
        assert run(*FIT, "--seed", seed, "--draws", 12, "--out", tmp_path, "--resume") in DONE
        fit = ss.load(tmp_path)
        assert (fit.record["seed"], fit.posterior.sizes["draw"]) == (seed, 12)
    assert (tmp_path / "checkpoint/notes.txt").read_text() == "mine"


def test_no_part_of_a_run_is_replaced_under_any_spelling(tmp_path, capsys):
    folder = saved("ricker", tmp_path / "run")
    ss.report.write_report(folder, folder)
    validation = shutil.copytree(RELEASE / "validations/by-year", tmp_path / "validation")
    (tmp_path / "link").symlink_to(folder)
    (tmp_path / "link.csv").symlink_to(validation / "scores.csv")
    before = contents(tmp_path)
    for target in (
        *(f"run/{name}" for name in ("posterior.nc", "run.json", "report.html", "checkpoint/f")),
        "link/summary.csv",
        "run/../link.csv",
        "validation/scores.csv",
        "validation/folds/1/summary.csv",
    ):
        for words in (["forecast", folder, *FUTURES], ["simulate", "ricker", "--steps", 3]):
            assert run(*words, "--out", tmp_path / target, "--overwrite") == REFUSED
            assert "is part of the run" in capsys.readouterr().err
        with pytest.raises(ss.InputError, match="part of the run"):
            write_table(pd.DataFrame({"a": [1]}), tmp_path / target)
    for words in (["compare", folder], FIT):
        assert run(*words, "--out", validation, "--overwrite") == REFUSED
    assert contents(tmp_path) == before
    assert run("forecast", folder, *FUTURES, "--out", folder / "forecast.csv") in DONE


def test_an_input_is_never_replaced_though_we_wrote_it(tmp_path, capsys):
    simulate = ["simulate", "spom", "--steps", 3, "--overwrite", "--out"]
    assert run(*simulate, tmp_path / "s.csv") == 0
    os.link(tmp_path / "s-patches.csv", tmp_path / "hard.csv")
    (tmp_path / "soft.csv").symlink_to("s-patches.csv")
    pd.read_csv(tmp_path / "hard.csv")[["patch"]].to_csv(tmp_path / "ids.csv", index=False)
    shutil.copy(tmp_path / "s.csv", tmp_path / "surveys.csv")
    (tmp_path / "m.toml").write_text(
        'model = "spom"\n[inputs.surveys]\npath = "surveys.csv"\n'
        '[inputs.patches]\npath = "ids.csv"\njoin = { path = "s-patches.csv" }\n'
    )
    (tmp_path / "loss.toml").write_text('[[remove]]\npatches = ["P01"]\n')
    before = contents(tmp_path)
    simulate[1:2] = [tmp_path / "m.toml", "--scenario", tmp_path / "loss.toml"]
    for target in ("s.csv", "hard.csv", "soft.csv", "m.toml", "loss.toml", "surveys.csv"):
        assert run(*simulate, tmp_path / target) == REFUSED
        assert "is an input" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_forecast_does_not_replace_a_table_joined_to_its_input(tmp_path, capsys):
    forecast = ["forecast", saved("ricker", tmp_path / "run"), "--out", tmp_path / "f.csv"]
    assert run(*forecast, *FUTURES) in DONE
    later = ["--surveys", COUNTS, "--read", f"surveys.join={tmp_path / 'f.csv'}"]
    assert run(*forecast, *later, "--overwrite") == REFUSED
    assert "is an input" in capsys.readouterr().err


def test_a_table_that_may_be_field_data_is_kept_beside_its_simulated_replacement(tmp_path, caplog):
    file, simulate = tmp_path / "counts.csv", ["simulate", "ricker", "--steps", 5, "--out"]
    file.write_bytes(b"site,year,count\n1,2001,76\n")
    assert run(*simulate, file) == REFUSED
    for _ in range(3):
        assert run(*simulate, file, "--overwrite") == 0
    assert "counts-replaced-1.csv" in caplog.text
    kept = [file.read_bytes() for file in tmp_path.glob("counts-*")]
    assert kept == [b"site,year,count\n1,2001,76\n"]


@pytest.mark.parametrize(
    "header",
    [
        "",  # a script's temporary file
        "patch,year,p_occupied,p_detected",
        "site,year,p_detected,abundance,abundance_lower,abundance_upper,count",
        "year,distance,distance_lower,distance_upper,front,front_lower,front_upper",
        "year,predicted,predicted_lower,predicted_upper",
    ],
)
def test_a_forecast_of_the_release_is_replaced(header, tmp_path):
    file = tmp_path / "f.csv"
    file.write_bytes(f"{header}\n".lstrip().encode())
    folder = saved("ricker", tmp_path / "run")
    assert run("forecast", folder, *FUTURES, "--out", file, "--overwrite") in DONE
    assert len(pd.read_csv(file)) == 2


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("forecast", "table.csv"),
        ("compare", "comparison.csv"),
        ("validate", "scores.csv"),
        ("fit", "summary.csv"),
    ],
)
def test_a_column_that_a_user_added_to_our_table_is_kept(name, table, command, tmp_path):
    out = tmp_path / "out"
    assert run(*command(name, out)) in DONE
    pd.read_csv(out / table).assign(notes="check").to_csv(out / table, index=False)
    annotated = (out / table).read_bytes()
    for _ in range(2):
        assert run(*command(name, out), "--overwrite") in DONE
    assert [file.read_bytes() for file in out.glob("*-replaced-*")] == [annotated]


@pytest.mark.parametrize(
    ("name", "table", "text"),
    [
        ("forecast", "table.csv", "year,predicted,predicted_lower,predicted_upper\n1,2,1,3\n"),
        ("simulate", "table.csv", "patch,year,p_occupied,p_detected\nA,1,0.5,0.2\n"),
        ("viability", FILES["ranking"], "rank,occupied_lost,occupied_lost_se\n1,2,3\n"),
    ],
)
def test_a_users_table_with_columns_like_ours_is_kept(name, table, text, command, tmp_path):
    plant(tmp_path / "out", {table: text})
    assert run(*command(name, tmp_path / "out"), "--overwrite") in DONE
    assert text.encode() in contents(tmp_path / "out").values()


def test_viability_reads_another_survey_with_the_settings_of_read(tmp_path, capsys):
    viability = ["viability", saved("spom", tmp_path / "run"), *FUTURES, "--no-rank"]
    plant(
        tmp_path,
        {
            "p.csv": "patch,x,y,size\nA,0,0,0.2\nB,900,0,0.1\n",
            "s.csv": "patch,year,count\nA,2001,2\nB,2001,0\nA,2002,3\nB,2002,-9\n",
        },
    )
    viability += ["--patches", tmp_path / "p.csv", "--surveys", tmp_path / "s.csv"]
    viability += ["--out", tmp_path / "out"]
    assert run(*viability) == REFUSED
    for setting in ("patches.columns.area=size", "patches.units.area=ha", "surveys.missing=-9"):
        viability += ["--read", setting]
    assert run(*viability) in DONE
    assert "area (from size)" in capsys.readouterr().err
    assert set(pd.read_csv(tmp_path / "out" / FILES["patches"])["patch"]) == {"A", "B"}


def test_every_file_that_the_release_stored_is_known_as_ours():
    kinds = {"fits": ownership.run_files, "killed": ownership.run_files}
    for kind, ours in (kinds | {"validations": ownership.validation_files}).items():
        for folder in RELEASE.glob(f"{kind}/*/"):
            assert set(ours(folder)) == {file for file in folder.rglob("*") if file.is_file()}


def test_python_rewrites_its_own_results_and_nothing_else(tmp_path):
    fit, data = tiny_fit("ricker"), ss.read_series(COUNTS)
    comparison = ss.compare([fit])
    risk = ss.viability(tiny_fit("spom"), 2, draws=3, seed=1, workers=1)
    writers = [
        lambda out: ss.report.write_report(fit, out),
        lambda out: ss.report.write_comparison(comparison, out),
        lambda out: ss.report.write_viability(risk, out),
        lambda out: fit.save(out, overwrite=True),
    ]
    for number, write in enumerate(writers):
        (tmp_path / str(number)).mkdir()
        for _ in range(2):
            write(tmp_path / str(number))
    theirs = plant(tmp_path / "theirs", THEIRS)
    for write in (
        *writers,
        lambda out: ss.fit(fit.model, data, out=out, overwrite=True),
        lambda out: ss.fit(fit.model, data, out=out, resume=True),
        lambda out: ss.validate(fit.model, data, out=out, overwrite=True),
    ):
        with pytest.raises(ss.InputError, match="in the way"):
            write(tmp_path / "theirs")
    assert contents(tmp_path / "theirs") == theirs

    thesis = plant(tmp_path / "thesis", {"report.html": "My thesis"})
    for _ in range(2):
        fit.save(tmp_path / "thesis", overwrite=True)
    assert thesis.items() < contents(tmp_path / "thesis").items()
    with pytest.raises(ss.InputError, match="part of the run"):
        ss.report.write_report(tiny_fit("spom"), tmp_path / "3")


def test_a_saved_fit_does_not_inherit_the_checkpoint_of_the_run_that_it_replaces(tmp_path):
    folder = shutil.copytree(RELEASE / "fits/spread", tmp_path / "run")
    ss.load(folder).save(folder, overwrite=True)
    assert ownership.checkpoint_files(folder / "checkpoint")
    tiny_fit("ricker").save(folder, overwrite=True)
    assert not ownership.checkpoint_files(folder / "checkpoint")


def test_a_lock_keeps_writers_out_but_not_readers_and_ends_with_its_process(tmp_path):
    saved("ricker", tmp_path)
    code = (
        "import sys, pathlib; from statespace.io.locks import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ss.InputError, match="Another statespace command"):
            ss.load(tmp_path).save(tmp_path, overwrite=True)
        holder.kill()
    ss.load(tmp_path).save(tmp_path, overwrite=True)
    assert set(contents(tmp_path)) == {"posterior.nc", "run.json", "summary.csv"}
