"""Commands that write, each small enough to run in a moment."""

import pytest

import statespace as ss
from statespace.cli import main
from statespace.report import section
from tests.tiny_runs import tiny_fit

COUNTS = ss.bundled_path("data/density/simulated-counts.csv")
BRIEF = ["--chains", 1, "--warmup", 10, "--draws", 10, "--seed", 1, "--workers", 1]
FIT = ["fit", "ricker", "--series", COUNTS, *BRIEF]
VALIDATE = ["validate", "ricker", "--series", COUNTS, "--folds", 1, "--start", 2038, *BRIEF]
FUTURES = ["--steps", 2, "--draws", 3, "--seed", 1, "--workers", 1]
LAND = ss.bundled_path("data/invasion")
INVADE = [
    *("invade", "--habitat", LAND / "simulated-land-cover.asc", "--classes", LAND / "classes.csv"),
    *("--from", 410_000, 6_715_000, "--steps", 2),
    *("--settings", ss.bundled_path("models/invasion/invader.toml")),
]
DONE, REFUSED, STOPPED = (0, 3), 2, 130


def run(*arguments):
    return main([str(argument) for argument in arguments])


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def saved(model, folder):
    tiny_fit(model).save(folder)
    return folder


@pytest.fixture
def quick(monkeypatch):
    """Leave out what takes the time and decides nothing here: checks, and drawing figures."""
    from matplotlib.figure import Figure

    from statespace.fitting import fit
    from statespace.report import run_report

    monkeypatch.setattr(fit, "predictive_groups", lambda *_: {})
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    monkeypatch.setattr(run_report, "family_sections", lambda _: [])
    for name in ("checks_section", "estimates_section", "convergence_section"):
        monkeypatch.setattr(run_report, name, lambda _: section.Section("Left out"))
