"""Telling the files that statespace wrote from a user's files of the same names.

A name proves nothing, so each kind is known by what it holds. That serves for the files of every
release, and for those that were moved or copied. A file in doubt is the user's.
"""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from statespace.errors import InputError

RECORD, POSTERIOR, SUMMARY, REPORT = "run.json", "posterior.nc", "summary.csv", "report.html"
CHECKPOINT, IDENTITY = "checkpoint", "identity.json"
VALIDATION, PREDICTIONS, SCORES, FOLDS = "validation.json", "validation.nc", "scores.csv", "folds"
COMPARISON = "comparison.csv"
#: Where results grow that are to replace those of the folder above.
REPLACEMENT = ".statespace-replacement"
#: The SHA-256 of each simulation, forecast and map in a folder, as a user's can look the same.
WRITTEN = ".statespace-written"

_MOST_BYTES = 1_000_000
_RECORD_KEYS = ("format_version", "model", "method", "options", "seed")
_OWN_KEYS = ("priors", "data", "chains", "warmup", "converged", "problems", "by", "folds")
_CHAIN = re.compile(r"(chain-\d+(-draws-\d+-\d+)?|route)\.npz")
_FOOTER = re.compile(rb"<footer>Made by statespace [^<]*</footer>\s*</body>\s*</html>\s*\Z")
#: Columns that together mark a table of results.
_RESULT_COLUMNS = (
    {"name", "role", "observations", "log_score", "log_score_se"},  # scores and comparisons
    {"scenario", "year", "p_extinct"},
    {"scenario", "patch", "p_extinct"},
    {"scenario", "site", "p_ever_below"},
    {"parameter", "regime", "approach", "lyapunov"},
    {"square", "best", "weight", "left_out"},  # this and the next two are of grid squares
    {"radius_km", "kernel", "weighted", "success"},
    {"radius_km", "immigration", "outcome", "support"},
    {"rank", "occupied_lost", "occupied_lost_se"},
    {"trend", "trend_lower", "change", "p_decline"},
    {"event", "date_lower", "date_upper", "p_passed"},  # this and the next two are of phenology
    {"held_out", "mean_day", "predicted_day", "t_critical"},
    {"recaptures", "lifespan_lower", "catch_lower"},
    {"year", "p_occupied", "p_detected"},  # this and the rest are forecasts
    {"year", "p_detected", "abundance", "abundance_lower", "abundance_upper"},
    {"quantity", "network", "year", "mean", "median"},
    {"year", "front", "front_lower", "front_upper"},
    {"year", "predicted", "predicted_lower", "predicted_upper"},
)


def is_result(file: Path) -> bool:
    """Whether this is a report, or a table of results, that statespace wrote."""
    columns = set(header(file))
    if any(marks <= columns for marks in _RESULT_COLUMNS):
        return True
    return bool(_FOOTER.search(_read(file, from_end=200)))


def header(file: Path) -> list[str]:
    """The cells of the first line. After a spreadsheet has saved it, they are no longer ours."""
    line = _read(file).partition(b"\n")[0].decode("utf-8", "replace")
    return [line] if line.endswith("\r") else line.split(",")


def is_noted(file: Path) -> bool:
    """Whether this table is just as `note_written` saw it."""
    try:
        return os.path.isfile(file) and _digest(file) in (file.parent / WRITTEN).read_bytes()
    except OSError:
        return False


def note_written(file: Path) -> None:
    """Remember a table of ours. Appending keeps the lines of commands that run side by side."""
    if not is_noted(file):
        # Without the note, the table is only treated with more care than it needs.
        with suppress(OSError), (file.parent / WRITTEN).open("ab") as notes:
            notes.write(_digest(file) + b"\n")


def checkpoint_files(checkpoint: Path) -> list[Path]:
    """Our files in a checkpoint folder, its identity last."""
    chains = [file for file in _listing(checkpoint) if _CHAIN.fullmatch(file.name)]
    identity = checkpoint / IDENTITY
    # A zip file begins with the name of its first member.
    if _is_record(identity) or any(re.search(rb"header:|values:", _read(c)[:60]) for c in chains):
        return _existing(*chains, identity)
    return []


def run_files(folder: Path) -> list[Path]:
    """The files of the finished or unfinished run in a folder, its record last."""
    files = checkpoint_files(folder / CHECKPOINT)
    summary = header(folder / SUMMARY)
    has_summary = summary[:2] == ["parameter", "mean"] and "r_hat" in summary
    # Even a record that was cut short is ours, if it stands between our summary and a posterior.
    finished = _is_record(folder / RECORD) or (
        has_summary and (folder / POSTERIOR).is_file() and _is_cut_short(folder / RECORD)
    )
    if not (files or finished):
        return []
    if has_summary:
        files += _existing(folder / POSTERIOR, folder / SUMMARY)
    elif finished:
        files += _existing(folder / POSTERIOR)
    files += _results(folder / REPORT)
    return [*files, folder / RECORD] if finished else files


def validation_files(folder: Path) -> list[Path]:
    """The files of the finished or unfinished validation in a folder, its record last."""
    folds = [fold for fold in _listing(folder / FOLDS) if fold.name.isdecimal()]
    files = [file for fold in folds for file in run_files(fold)]
    record = folder / VALIDATION
    if not (_is_record(record) or (files and _is_cut_short(record))):
        return []
    results = _results(folder / SCORES, folder / COMPARISON, folder / REPORT)
    return [*files, *_existing(folder / PREDICTIONS), *results, record]


def holds_run(folder: Path) -> bool:
    """Whether a folder holds a finished or unfinished run."""
    return bool(run_files(folder))


def holds_validation(folder: Path) -> bool:
    """Whether a folder holds a finished or unfinished validation."""
    return bool(validation_files(folder))


def refuse_part_of_run(path: Path) -> None:
    """Raise if writing to `path` would alter a run or a validation."""
    if run := _run_around(path):
        raise InputError(
            f"{path} is part of the run or validation in {run}, and is never replaced. "
            "Choose another name."
        )


def _run_around(path: Path) -> Path | None:
    """The run or validation of which `path` is a part, or would become one, under any spelling."""
    for spelling in (Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(path))):
        for part in (spelling, *spelling.parents):
            name = part.name.casefold()  # as Windows and macOS compare names
            in_run = name in (RECORD, POSTERIOR, SUMMARY, REPORT, CHECKPOINT)
            # A fold is a run, and beside its parts a user may keep what they like.
            in_validation = name in (VALIDATION, PREDICTIONS, SCORES, COMPARISON, REPORT) or (
                name == FOLDS and part in (spelling, spelling.parent)
            )
            if (in_run and holds_run(part.parent)) or (
                in_validation and holds_validation(part.parent)
            ):
                return part.parent
    return None


def _is_record(file: Path) -> bool:
    """Judged without parsing, so that a damaged record can be replaced."""
    keys = {key.decode() for key in re.findall(rb'"(\w+)":', _read(file))}
    return len(keys & {*_RECORD_KEYS}) >= 3 and len(keys & {*_RECORD_KEYS, *_OWN_KEYS}) >= 6


def _is_cut_short(file: Path) -> bool:
    opening, text = b'{\n "format_version":', _read(file).replace(b"\r", b"")
    return os.path.isfile(file) and opening.startswith(text[: len(opening)])


def _read(file: Path, from_end: int = 0) -> bytes:
    """The start of a file, or its end. Nothing if it is no ordinary file that can be read."""
    if not os.path.isfile(file):
        return b""
    try:
        with file.open("rb") as stream:
            if from_end:
                stream.seek(max(file.stat().st_size - from_end, 0))
            return stream.read(_MOST_BYTES)
    except OSError:
        return b""


def _digest(file: Path) -> bytes:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest().encode()


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


def _existing(*files: Path) -> list[Path]:
    return [file for file in files if os.path.isfile(file)]


def _results(*files: Path) -> list[Path]:
    return [file for file in files if is_result(file)]
