"""Mishaps give no traceback and lose no work."""

import copy
import errno
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import statespace as ss
from statespace.cli import commands
from statespace.evaluation.validation import load_validation
from statespace.models.registry import BUILT_IN
from tests.cli.running import DONE, FIT, FUTURES, REFUSED, STOPPED, VALIDATE, contents, run, saved

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals, or sets a POSIX home")
ROOT = Path(__file__).parents[2]


def python(code, **settings):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes | settings)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_narrow_console_gets_symbols_spelt_out(encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    assert [run("models", name) for name in BUILT_IN] == [0] * len(BUILT_IN)
    assert run("inspect", "Łąka.toml") == REFUSED
    with pytest.raises(SystemExit, match="0"):
        run("fit", "--help")
    shown = console.buffer.getvalue().decode(encoding)
    assert "process_sd (sigma" in shown
    assert r"\u0141\u0105ka.toml" in shown
    assert "--overwrite" in shown


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_closed_pipe_does_not_cost_the_report(stream, quick, tmp_path, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, stream, pipe)
        assert run(*FIT, "--out", tmp_path) in DONE
    assert (tmp_path / "report.html").is_file()


@pytest.mark.parametrize(
    "words",
    [pytest.param(FIT, id="fit"), pytest.param(VALIDATE, id="validate", marks=pytest.mark.slow)],
)
def test_a_disk_that_fills_at_any_file_is_named_and_resumed_from(
    words, quick, tmp_path, monkeypatch, capsys
):
    assert run(*words, "--out", tmp_path / "unbroken") in DONE
    unbroken, sync = contents(tmp_path / "unbroken"), os.fsync

    def with_room_for(files):
        def sync_or_fail(descriptor):
            if next(room, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            sync(descriptor)

        room = iter(range(files))
        return sync_or_fail

    named = set()
    for files in range(100):
        out = tmp_path / str(files)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", with_room_for(files))
            if run(*words, "--out", out) in DONE:
                break
        message = capsys.readouterr().err.rpartition("Error: ")[2]
        assert "No space left" in message
        assert "--resume" in message
        named.add(Path(message.partition(": ")[0]).relative_to(out).as_posix())
        assert run(*words, "--out", out, "--resume") in DONE
        tables = {name: text for name, text in unbroken.items() if name.endswith(".csv")}
        assert tables.items() < contents(out).items()
        assert contents(out).keys() == unbroken.keys()
    assert named == unbroken.keys()


def test_the_current_folder_as_out(quick, tmp_path, monkeypatch, capsys):
    folder = saved("ricker", tmp_path / "run")
    for words in (FIT, VALIDATE, ["compare", folder]):
        (tmp_path / words[0]).mkdir()
        monkeypatch.chdir(tmp_path / words[0])
        assert run(*words, "--out", ".") in DONE
        assert run(*words, "--out", ".", "--overwrite") in DONE
        assert Path("report.html").is_file()
    for words in (["forecast", folder, *FUTURES], ["simulate", "spom", "--steps", 2]):
        assert run(*words, "--out", ".", "--overwrite") == REFUSED
        assert "is a folder" in capsys.readouterr().err


def damaged(record, depth):
    """The record with each key in turn missing, or of another type."""
    for key in list(record) if isinstance(record, dict) else range(len(record))[:1]:
        value = record[key]
        others = [None, "text", -1, [1], {"a": 1}]
        if depth > 1 and isinstance(value, dict | list):
            others += damaged(value, depth - 1)
        for other in others:
            changed = copy.copy(record)
            changed[key] = other
            yield changed
        changed = copy.copy(record)
        del changed[key]
        yield changed


every_depth = pytest.mark.parametrize("depth", [1, pytest.param(5, marks=pytest.mark.slow)])


def opens_or_is_refused(file, use, depth):
    refused = 0
    for record in [[], *damaged(json.loads(file.read_text()), depth)]:
        file.write_text(json.dumps(record))
        try:
            use()
        except ss.InputError:
            refused += 1
    assert refused > 20


@every_depth
def test_a_damaged_record_of_a_run(depth, quick, tmp_path, monkeypatch):
    assert run(*FIT, "--out", tmp_path) in DONE
    groups = ss.load(tmp_path).groups
    monkeypatch.setattr("statespace.io.run_folder.read_groups", lambda _: groups)

    def use():
        fit = ss.load(tmp_path)
        assert repr(fit)
        assert fit._repr_html_()
        ss.report.write_report(fit, tmp_path / "again.html")

    opens_or_is_refused(tmp_path / "run.json", use, depth)
    assert run(*FIT, "--out", tmp_path, "--overwrite") in DONE
    file = tmp_path / "checkpoint/identity.json"
    whole = json.loads(file.read_text())
    for record in [[], *damaged(whole, depth=1)]:
        if whole.keys() - set(record) in ({"shortcut"}, {"revision"}):
            continue  # no damage: the first release wrote neither
        file.write_text(json.dumps(record))
        assert run(*FIT, "--out", tmp_path, "--resume") == REFUSED


@every_depth
def test_a_damaged_record_of_a_validation(depth, quick, tmp_path):
    assert run(*VALIDATE, "--out", tmp_path) in DONE

    def use():
        validation = load_validation(tmp_path)
        assert len(validation.record["problems"]) == 1
        assert validation.method.name
        assert validation.record["folds"]
        assert validation.held_out

    opens_or_is_refused(tmp_path / "validation.json", use, depth)


def test_a_missing_option_does_not_turn_a_run_into_one_of_another_model(tmp_path):
    folder = shutil.copytree(ROOT / "tests/release/0.1.0/fits/spread", tmp_path / "run")
    record = json.loads((folder / "run.json").read_text())
    del record["options"]["expansion"]
    (folder / "run.json").write_text(json.dumps(record))
    with pytest.raises(ss.InputError, match="options are incomplete"):
        ss.load(folder)


@posix
@pytest.mark.parametrize("module", ["statespace.cli.parser", "numpy", "xarray"])
def test_ctrl_c_during_the_imports(module):
    code = f"""
import signal, sys
def press(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(press)
from statespace.cli import main
sys.exit(main(["models"]))
"""
    with python(code) as job:
        assert job.communicate()[1] == "Stopped.\n"
    assert job.returncode == STOPPED


def disguised(_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialisation failed") from None


def swallowed(_):
    class Pressing:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    Pressing()
    for _ in range(500):
        time.sleep(0.01)


@pytest.mark.parametrize("command", [disguised, swallowed])
def test_ctrl_c_that_a_library_hides(command, monkeypatch):
    monkeypatch.setattr(commands, "models", command)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("models") == STOPPED
    finally:
        signal.signal(signal.SIGINT, before)


@posix
def test_workers_do_not_hear_ctrl_c_even_as_they_start():
    code = """
import signal, time
from statespace.inference.executor import Executor
signal.signal(signal.SIGINT, lambda *_: None)
with Executor(2) as executor:
    print(list(executor.map(time.sleep, [0.5, 0.5])))
"""
    with python(code, start_new_session=True) as job:
        while job.poll() is None:
            if len(psutil.Process(job.pid).children()) > 2:  # two of them track resources
                os.killpg(job.pid, signal.SIGINT)
            time.sleep(0.02)
        assert job.communicate() == ("[None, None]\n", "")


@posix
def test_a_home_and_an_installation_that_cannot_be_written(tmp_path):
    """A file stands where each cache would be, which stops even an administrator."""
    (tmp_path / "file").touch()
    (tmp_path / "__pycache__").touch()
    (tmp_path / "cached.py").write_text("import numba\nf = numba.njit(cache=True)(lambda: 1)")
    unset = ("XDG_", "NUMBA_", "PYTENSOR", "MPLCONFIG")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(unset)}
    environment |= {"HOME": str(tmp_path / "file/home"), "TMPDIR": str(tmp_path)}
    code = f"import statespace, sys; sys.path.append({str(tmp_path)!r}); "
    code += "import cached, pytensor, matplotlib, arviz; print(pytensor.config.compiledir)"
    with python(code, env=environment) as job:
        printed, errors = job.communicate()
    assert job.returncode == 0, errors
    assert "MPLCONFIGDIR" not in errors
    assert tmp_path in Path(printed.strip()).parents
