"""The folder in which a fit is kept.

``run.json`` is written last, so a folder that has it is whole.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pydantic
import xarray as xr

from statespace.errors import InputError
from statespace.io import ownership, records, result_folders
from statespace.io.account import Account
from statespace.io.atomic import atomic_path, replace_together, scratch_folder
from statespace.io.destinations import check_folder
from statespace.io.locks import locked
from statespace.io.ownership import CHECKPOINT, POSTERIOR, RECORD, REPORT, SUMMARY
from statespace.io.tables import write_table

FORMAT_VERSION = 2

_REQUIRED = {
    "model": str, "options": dict, "method": str, "converged": bool, "problems": list[str],
    "seed": pydantic.NonNegativeInt, "summary": dict[str, dict[str, float | None]],
}  # fmt: skip
_OPTIONAL = {
    "data": str, "priors": dict[str, str], "approximation": str | None, "chains": int,
    "warmup": int, "draws": int, "max_draws": int, "divergent_share": float,
    "inputs": dict[str, dict[str, str]], "versions": dict[str, str], "timings": dict[str, float],
    "account": Account, "shortcut": str, "route": dict, "revision": pydantic.PositiveInt,
}  # fmt: skip
#: What a run records of its sampling, all together, or not at all in version 0.1.0.
_DIAGNOSIS = {
    "convergence_rule": int, "effects": dict[str, float | None], "divergences": int,
    "step_shortenings": int, "restarts": int, "discarded_draws": int,
}  # fmt: skip
_OF_EFFECTS = {
    "count": int, "greatest_r_hat": float | None, "r_hat_limit": float, "least_ess": float,
    "ess_limit": float,
}  # fmt: skip
_OF_ROUTE = {
    "taken": str, "pareto_k": float | None, "setbacks": list[str], "warmup_asked": int | None,
}  # fmt: skip
_COMPRESS_ABOVE = 10_000  # values


def save_run(
    folder: Path,
    groups: Mapping[str, xr.Dataset],
    summary: pd.DataFrame,
    record: Mapping[str, Any],
    overwrite: bool,
) -> None:
    """`write_run`, into a folder that has yet to be checked and locked."""
    check_folder(folder)
    with locked(folder):
        result_folders.check(result_folders.RUN, folder, overwrite=overwrite)
        own = (folder / RECORD, folder / CHECKPOINT / ownership.IDENTITY)
        same = any(records.is_record_of(file, record) for file in own)
        write_run(folder, groups, summary, record)
        if not same:  # resuming would bring the replaced run back
            for file in reversed(ownership.checkpoint_files(folder / CHECKPOINT)):
                file.unlink()


def write_run(
    folder: Path, groups: Mapping[str, xr.Dataset], summary: pd.DataFrame, record: Mapping[str, Any]
) -> None:
    """Write a run. What the folder held is replaced only once all the new files are on disk."""
    rows = summary.astype(object).where(np.isfinite(summary), None).to_dict("index")
    stale = []
    if (folder / RECORD).exists() and ownership.is_result(folder / REPORT):
        stale.append(folder / REPORT)
    with scratch_folder(folder) as scratch:
        # Built in memory, because HDF5 can crash when the disk fills under it.
        tree = xr.DataTree.from_dict({name: g.drop_encoding() for name, g in groups.items()})
        encoding = {f"/{name}": _compression(group) for name, group in groups.items()}
        with atomic_path(scratch / POSTERIOR) as path:
            path.write_bytes(tree.to_netcdf(None, engine="h5netcdf", encoding=encoding))
        write_table(summary.reset_index(), scratch / SUMMARY)
        whole = {**record, "format_version": FORMAT_VERSION, "summary": rows}
        records.write_record(scratch / RECORD, whole)
        new = {folder / name: scratch / name for name in (POSTERIOR, SUMMARY, RECORD)}
        replace_together(folder, dict.fromkeys(stale) | new)


def read_record(folder: Path) -> dict[str, Any]:
    """Read ``run.json``, refusing a folder that is unfinished, damaged or of a newer format."""
    if not (folder / RECORD).is_file():
        if (folder / CHECKPOINT).is_dir():
            raise InputError(f"The fit in {folder} did not finish. Run it again with --resume.")
        raise InputError(f"{folder} is not a run folder: it has no {RECORD}. `fit` writes one.")
    try:
        record = records.parse_record(folder / RECORD)
        records.check_keys(record, {"format_version": int})
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has run format {record['format_version']}, and this statespace reads "
                f"up to {FORMAT_VERSION}. Install a newer statespace to open it."
            )
        records.check_keys(record, _REQUIRED, _OPTIONAL)
        _check_entries(record)
        rows = pd.DataFrame.from_dict(record["summary"], orient="index", dtype=float)
    except InputError:
        raise
    except ValueError as error:
        raise damaged(folder / RECORD, error) from error
    return {**record, "summary": rows.rename_axis("parameter")}


def read_groups(folder: Path) -> dict[str, xr.Dataset]:
    """Read every group of ``posterior.nc`` into memory."""
    try:
        with xr.open_datatree(
            folder / POSTERIOR, engine="h5netcdf", decode_timedelta=False
        ) as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        if missing := {"posterior", "observed_data"} - groups.keys():
            raise ValueError(f"it lacks {', '.join(sorted(missing))}")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise damaged(folder / POSTERIOR, error) from error
    return groups


def _check_entries(record: Mapping[str, Any]) -> None:
    """A number missing from one row would pass for one that could not be computed."""
    if len({frozenset(row) for row in record["summary"].values()}) > 1:
        raise ValueError("rows of its summary lack values")
    if any({"file", "sha256"} - each.keys() for each in record.get("inputs", {}).values()):
        raise ValueError("it has no valid inputs")
    if record.keys() & _DIAGNOSIS.keys():
        records.check_keys(record, _DIAGNOSIS)
        if record["effects"].get("count", True):
            records.check_keys(record["effects"], _OF_EFFECTS)
    if "route" in record:
        records.check_keys(record["route"], _OF_ROUTE)
    try:
        Account.from_record(record.get("account", {}))
    except TypeError as error:  # a key that is not known
        raise ValueError("it has no valid account") from error


def _compression(group: xr.Dataset) -> dict[str, dict[str, int]]:
    return {
        str(name): {"zlib": True, "complevel": 1}
        for name, variable in group.items()
        if variable.size > _COMPRESS_ABOVE and variable.dtype.kind in "fiub"
    }


def damaged(file: Path, error: Exception | str) -> InputError:
    """The refusal of a run whose `file` cannot be relied on."""
    return InputError(
        f"{file} is missing or damaged ({error}). Restore it from a copy, or fit again."
    )
