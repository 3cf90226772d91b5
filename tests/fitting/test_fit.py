import json
import signal
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import pytest

import statespace as ss
from tests.toy_model import Means, toy_data

pytestmark = pytest.mark.filterwarnings("ignore::statespace.errors.ConvergenceWarning")
QUICK = {"seed": 1, "chains": 2, "workers": 1, "replicates": 4}


def test_posterior_matches_the_closed_form_and_survives_a_move(tmp_path):
    ss.fit(Means(), toy_data(), out=tmp_path / "run", **QUICK)
    fit = ss.load((tmp_path / "run").rename(tmp_path / "moved"))
    level, variance = fit.summary.loc["level"], 1 / (4 + 1 / 4)
    assert fit.converged
    assert abs(level["mean"] - 8 * variance) < 4.5 * np.sqrt(variance / level["ess_bulk"])
    assert abs(level["sd"] ** 2 / variance - 1) < 4.5 * np.sqrt(2 / level["ess_bulk"])
    assert fit.idata.posterior["level"].shape == fit.posterior["level"].shape


def test_an_extended_run_equals_an_unbroken_one(tmp_path):
    with pytest.warns(ss.ConvergenceWarning, match="NOT converged"):
        ss.fit(Means(), toy_data(), draws=20, out=tmp_path, **QUICK)
    with pytest.raises(ss.InputError, match="already holds a run"):
        ss.fit(Means(), toy_data(), out=tmp_path, **QUICK)
    with pytest.raises(ss.InputError, match="the data changed"):
        ss.fit(Means(), toy_data([1.0, 5.0]), out=tmp_path, resume=True, **QUICK)
    extended = ss.fit(Means(), toy_data(), draws=50, out=tmp_path, resume=True, **QUICK)
    assert extended.posterior.equals(ss.fit(Means(), toy_data(), draws=50, **QUICK).posterior)


def test_draws_do_not_depend_on_the_number_of_workers():
    one, two = (ss.fit(Means(), toy_data(), draws=20, **QUICK | {"workers": n}) for n in (1, 2))
    assert one.posterior.equals(two.posterior)


def test_a_killed_fit_resumes_to_the_same_draws(tmp_path, request):
    code = (
        "import sys, statespace as ss; from statespace.inference import chains;"
        "from tests.toy_model import *; chains.SLICE_SECONDS = 0.02;"
        f"ss.fit(Means(), toy_data(), draws=3000, out=sys.argv[1], **{QUICK})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path], cwd=request.config.rootpath
    ) as job:
        while job.poll() is None and not list(tmp_path.glob("checkpoint/chain-1-draws*")):
            time.sleep(0.01)
        job.send_signal(signal.SIGKILL)
    with pytest.raises(ss.InputError, match="--resume"):
        ss.load(tmp_path)
    ss.fit(Means(), toy_data(), draws=3000, out=tmp_path, resume=True, **QUICK)
    unbroken = ss.fit(Means(), toy_data(), draws=3000, **QUICK)
    assert ss.load(tmp_path).posterior.equals(unbroken.posterior)


def test_damaged_and_newer_runs_are_refused(tmp_path):
    ss.fit(Means(), toy_data(), draws=10, out=tmp_path, **QUICK)
    (tmp_path / "posterior.nc").write_bytes(b"not NetCDF")
    with pytest.raises(ss.InputError, match="damaged"):
        ss.load(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ss.InputError, match="newer"):
        ss.load(tmp_path)


@dataclass(frozen=True, kw_only=True)
class Grown(Means):
    """As a later release would have it, with options that older runs do not name."""

    name = "toy-grown"
    old: int = 1
    added: bool = False
    added_names: tuple[str, ...] = ("rain",)


def as_an_earlier_release_stored_it(folder, **changes):
    for file in (folder / "checkpoint" / "identity.json", folder / "run.json"):
        if file.exists():
            record = json.loads(file.read_text())
            options = {k: v for k, v in record["options"].items() if not k.startswith("added")}
            file.write_text(json.dumps(record | {"options": options | changes}))


def test_a_run_resumes_after_its_model_has_gained_options_but_only_at_their_defaults(tmp_path):
    resume = {"draws": 50, "out": tmp_path, "resume": True, **QUICK}
    ss.fit(Grown(old=2), toy_data(), draws=20, out=tmp_path, **QUICK)
    as_an_earlier_release_stored_it(tmp_path)
    for other in (Grown(old=2, added=True), Grown(old=2, added_names=()), Grown()):
        with pytest.raises(ss.InputError, match="options changed"):
            ss.fit(other, toy_data(), **resume)
    extended = ss.fit(Grown(old=2), toy_data(), **resume)
    assert extended.posterior.equals(ss.fit(Means(), toy_data(), draws=50, **QUICK).posterior)

    as_an_earlier_release_stored_it(tmp_path, unknown_today=1)
    with pytest.raises(ss.InputError, match="options changed"):
        ss.fit(Grown(old=2), toy_data(), **resume)


def test_a_log_hears_of_compiling_and_of_the_verdict_only_if_it_asks(capsys):
    ss.fit(Means(), toy_data(), draws=10, **QUICK)
    assert capsys.readouterr().err == ""
    ss.fit(Means(), toy_data(), draws=10, progress=True, **QUICK)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0].startswith("toy-means: starting, and compiling")
    assert lines[-1] == "toy-means: 20 draws, NOT converged"
