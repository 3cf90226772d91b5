"""Where reports and tables may be written.

Nothing is replaced without leave. With it, only what statespace wrote is replaced, and never an
input or a part of a run. `statespace.io.result_folders` does the like for runs and validations.
"""

import filecmp
import logging
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pandas as pd

from statespace.errors import InputError
from statespace.io import ownership, records
from statespace.io.atomic import atomic_path, replace_together, scratch_folder, write_text
from statespace.io.locks import locked
from statespace.io.tables import write_table

log = logging.getLogger("statespace")


def input_paths(given: Iterable[object]) -> list[Path]:
    """The files and folders among paths and sources, with any joined tables."""
    paths = []
    for item in given:
        if isinstance(item, str | os.PathLike):
            paths.append(Path(os.path.expanduser(item)))
        elif hasattr(item, "path") and not hasattr(item, "iloc"):  # a Source, not a DataFrame
            paths += input_paths([item.path, getattr(item, "join", None)])
    return paths


def refuse_inputs(targets: Iterable[Path], inputs: Collection[Path]) -> None:
    """Raise if a target is an input, by whatever link or spelling."""
    for target in filter(os.path.exists, targets):
        if any(os.path.exists(given) and os.path.samefile(target, given) for given in inputs):
            raise InputError(
                f"{target} is an input of this command, and is never replaced. "
                "Choose another --out."
            )


def not_ours(path: Path) -> InputError:
    """The refusal to replace a user's file."""
    return InputError(
        f"{path} is in the way. It is not as statespace wrote it, so even --overwrite does not "
        "replace it. Move or rename it, or write somewhere else."
    )


def check_folder(folder: Path) -> None:
    """Raise if a file stands where the folder, or one above it, would be."""
    for path in (folder, *folder.parents):
        if os.path.lexists(path) and not os.path.isdir(path):
            raise InputError(f"{path} is a file. Name a folder to write to.")


def check_file(file: Path, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    """Raise unless a report or a table of results can be written to `file` with nothing lost."""
    _check_place(file, inputs)
    check_replaceable(file, overwrite)


def check_replaceable(file: Path, overwrite: bool) -> None:
    """Raise if `file` exists, unless there is leave to replace it and it is ours or empty."""
    if os.path.lexists(file):
        if not (_is_empty(file) or ownership.is_result(file) or ownership.is_noted(file)):
            raise not_ours(file)
        _require_leave(file, overwrite)


def check_report_folder(
    folder: Path, names: Iterable[str], overwrite: bool, inputs: Collection[Path] = ()
) -> None:
    """Raise unless a report and its tables can be written to `folder` with nothing lost."""
    check_folder(folder)
    if ownership.holds_run(folder):
        raise InputError(f"{folder} holds a run and its report. Choose another folder.")
    if ownership.holds_validation(folder):
        raise InputError(f"{folder} holds a validation and its report. Choose another folder.")
    for name in names:
        check_file(folder / name, overwrite, inputs)


@contextmanager
def report_files(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Give a place to write a report and its tables, which then replace ours in `folder` together.

    Files of ours that match a `stale` pattern go with them, lest they pass for the new report's.
    """
    with locked(folder), scratch_folder(folder) as scratch:
        yield scratch
        old = [file for pattern in stale for file in folder.glob(pattern)]
        new = {folder / f.relative_to(scratch): f for f in scratch.rglob("*") if f.is_file()}
        for target in new:
            check_replaceable(target, overwrite=True)
        ours = (file for file in old if ownership.is_result(file) or ownership.is_noted(file))
        moves = dict.fromkeys(ours) | new
        keep_altered_tables(folder, moves)
        replace_together(folder, moves)


@contextmanager
def noted_files(
    folder: Path, names: Collection[str], inputs: Collection[Path] = ()
) -> Iterator[Path]:
    """As `report_files`, for some of `names`, which may be maps and others that bear no mark."""
    check_report_folder(folder, names, overwrite=True, inputs=inputs)
    with locked(folder):
        with report_files(folder, stale=names) as scratch:
            yield scratch
        for name in names:
            if name != ownership.REPORT and (folder / name).is_file():
                ownership.note_written(folder / name)


@contextmanager
def claimed_file(file: Path, overwrite: bool, inputs: Collection[Path] = ()) -> Iterator[None]:
    """Keep a file for the result that the block works out. Its folder stays open to others."""
    check_file(file, overwrite, inputs)
    with locked(file.parent, file.name):
        check_replaceable(file, overwrite)
        yield


@contextmanager
def claimed_report(file: Path, record: Mapping[str, object]) -> Iterator[None]:
    """Keep a file for the report of the run with this record, which may replace an earlier one."""
    if file.name != ownership.REPORT:
        with claimed_file(file, overwrite=True):
            yield
        return
    check_folder(file.parent)
    with locked(file.parent):
        if not records.is_record_of(file.parent / ownership.RECORD, record):
            _check_place(file, ())
        check_replaceable(file, overwrite=True)
        yield


def write_simulated(
    tables: Mapping[str, pd.DataFrame], first: Path, overwrite: bool, inputs: Collection[Path]
) -> list[Path]:
    """Write tables to `first` and, under their names, beside it. Returns the files."""
    _check_place(first, inputs)
    files = [first, *(first.with_stem(f"{first.stem}-{name}") for name in list(tables)[1:])]
    write_tables(dict(zip(files, tables.values(), strict=True)), overwrite, inputs)
    return files


def write_tables(
    tables: Mapping[Path, pd.DataFrame | str],
    overwrite: bool,
    inputs: Collection[Path] = (),
    following: Collection[Path] = (),
) -> None:
    """Write tables, and any page given as text, all to one folder, and note them as ours.

    A table that only has columns like ours may be the user's, or be from a release that kept no
    notes. It is replaced, and kept under another name.

    Files `following` the first come unasked, so an earlier result under such a name does not stop
    the writing. It is kept too, unless there is leave to replace it and it is of the same kind.
    """
    first = next(iter(tables))
    with locked(first.parent, first.name), scratch_folder(first.parent) as scratch:
        moves = {file: scratch / file.name for file in tables}
        in_doubt = []
        for file, new in moves.items():
            _check_place(file, inputs)
            if isinstance(content := tables[file], str):
                write_text(new, content)
            else:
                write_table(content, new)
            if not os.path.lexists(file):
                continue
            alike = ownership.header(file) == ownership.header(new)
            if file in following and ownership.is_noted(file):
                if not (_is_same(file, new) or (overwrite and alike)):
                    in_doubt.append(file)
                continue
            if not (_is_empty(file) or ownership.is_noted(file) or _is_same(file, new)):
                if not (ownership.is_result(file) or (alike and not isinstance(content, str))):
                    raise not_ours(file)
                in_doubt.append(file)
            _require_leave(file, overwrite)
        for file in in_doubt:
            _keep_beside(file)
        replace_together(first.parent, moves)
        for file in tables:
            ownership.note_written(file)


def keep_altered_tables(folder: Path, moves: Mapping[Path, Path | None]) -> None:
    """Before results are replaced, keep each table that may hold a user's work.

    That is one with a column that its replacement lacks, or one with nothing of ours beside it.
    """
    accompanied = (
        ownership.is_result(folder / ownership.REPORT)
        or ownership.holds_run(folder)
        or ownership.holds_validation(folder)
    )
    for old, new in moves.items():
        if old.suffix != ".csv" or not os.path.isfile(old) or _is_empty(old):
            continue
        if new is None:
            altered = not accompanied
        else:
            added = set(ownership.header(old)) - set(ownership.header(new))
            altered = bool(added) or not (accompanied or _is_same(old, new))
        if altered:
            _keep_beside(old)


def _keep_beside(file: Path) -> None:
    names = (file.with_stem(f"{file.stem}-replaced-{number}") for number in count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    with atomic_path(kept) as scratch:
        shutil.copy2(file, scratch)
    log.warning("The earlier %s may hold work of yours. It is kept as %s.", file, kept)


def _is_same(file: Path, other: Path) -> bool:
    return os.path.isfile(file) and filecmp.cmp(file, other, shallow=False)


def _check_place(file: Path, inputs: Collection[Path]) -> None:
    if os.path.isdir(file) or file.name in ("", ".."):
        raise InputError(f"{file} is a folder. Name a file, such as {file / 'results.csv'}.")
    check_folder(file.parent)
    refuse_inputs([file], inputs)
    ownership.refuse_part_of_run(file)


def _is_empty(file: Path) -> bool:
    """As a script's temporary file is."""
    return os.path.isfile(file) and not file.stat().st_size


def _require_leave(file: Path, overwrite: bool) -> None:
    if not overwrite:
        raise InputError(f"{file} exists. Choose another --out, or add --overwrite.")
