"""Copying the shipped examples to where a user can open and edit them."""

import filecmp
import os
import shutil
from pathlib import Path

from statespace.errors import InputError
from statespace.io.atomic import atomic_path
from statespace.io.bundled import bundled_path
from statespace.io.destinations import check_folder
from statespace.io.wording import some

_FOLDERS = ("data", "models")


def copy_examples(folder: str | Path = ".") -> list[Path]:
    """Copy the simulated tables into ``data``, and the model and scenario files into ``models``.

    Parameters
    ----------
    folder : path
        Where those two folders go. No file in it is replaced.

    Returns
    -------
    list of Path
        The files that were new there.

    Raises
    ------
    InputError
        If a file of the same name holds something else. Nothing is then copied.

    Examples
    --------
    >>> "patches.csv" in [file.name for file in ss.copy_examples("examples")]
    True
    """
    folder, root = Path(folder).expanduser(), bundled_path("")
    shipped = {
        folder / file.relative_to(root): file
        for name in _FOLDERS
        for file in sorted((root / name).rglob("*"))
        if file.is_file() and file.suffix not in (".py", ".pyc")  # not the scripts that made them
    }
    for place in sorted({copy.parent for copy in shipped}):
        check_folder(place)
    new = [copy for copy in shipped if not os.path.lexists(copy)]
    changed = [
        str(copy)
        for copy, original in shipped.items()
        if copy not in new and not (copy.is_file() and filecmp.cmp(copy, original, shallow=False))
    ]
    if changed:
        raise InputError(
            f"The examples would replace {some(changed)}, which may hold your work. Nothing was "
            "copied. Choose another folder with --out."
        )
    for copy in new:
        with atomic_path(copy) as scratch:
            shutil.copyfile(shipped[copy], scratch)
    return new
