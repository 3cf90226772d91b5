"""What a run records so that it can be repeated, and recognised when it is resumed."""

import dataclasses
import hashlib
import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import xarray as xr

from statespace._version import __version__
from statespace.errors import InputError
from statespace.models.column_options import covariate_options, name_in
from statespace.models.contract import Model
from statespace.models.covariates import covariate_names, is_text
from statespace.models.origin import data_hash
from statespace.models.registry import create_model, model_class

__all__ = ["as_read_in", "as_stored_in", "check_same_fit", "data_hash", "file_hashes", "versions"]

_LIBRARIES = ("pymc", "pytensor", "arviz", "numpy", "scipy", "xarray", "numba")
_IN_WORDS = {
    "data": "the data",
    "model": "the model",
    "options": "the model's options",
    "priors": "the priors",
    "chains": "the number of chains",
    "revision": "the version of the sampler",
    "warmup": "the length of the warm-up",
}


def file_hashes(sources: Mapping[str, object]) -> dict[str, dict[str, str]]:
    """The name and SHA-256 of each input that is a file."""
    hashes = {}
    for name, source in sources.items():
        path = getattr(source, "path", source)
        if isinstance(path, str | Path) and Path(path).is_file():
            with Path(path).open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
            hashes[name] = {"file": Path(path).name, "sha256": digest}
        if joined := getattr(source, "join", None):
            hashes |= file_hashes({f"{name}.join": joined})
    return hashes


def versions() -> dict[str, str]:
    """The versions of Python and of the libraries that shape the results."""
    own = {"statespace": __version__, "python": platform.python_version()}
    return own | {library: version(library) for library in _LIBRARIES}


@runtime_checkable
class ReadsAnew(Protocol):
    """For models whose reader now makes other data of the same files than a release's did."""

    def as_formerly_read(self, data: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
        """The data as they were read then, and a clause for each error that this made in a fit."""


def as_read_in(
    record: Mapping[str, Any], model: Model, data: xr.Dataset, folder: Path
) -> xr.Dataset:
    """The data as a stored run read them, if an earlier release began it from the same files."""
    if record.get("model") != model.name or record.get("data") == data_hash(data):
        return data
    former, faults = model.as_formerly_read(data) if isinstance(model, ReadsAnew) else (data, [])
    former = former.drop_vars([name for name in covariate_names(former) if is_text(former[name])])
    if record.get("data") != data_hash(former):
        return data
    if faults:
        raise InputError(
            f"Cannot resume {folder}: an earlier version of statespace began it, and read these "
            f"files wrongly: {'; '.join(faults)}. Do not rely on its results. Fit afresh, into "
            "another folder or with --overwrite."
        )
    return former


def as_stored_in(record: Mapping[str, Any], model: Model, data: xr.Dataset) -> Model:
    """The model with those of its `former_options` that a stored run of it was sampled with."""
    options = record.get("options")
    if not isinstance(options, Mapping):
        return model
    # A model may hand these data to another, under whose name the run was then stored.
    if record.get("model") != model.name and record.get("model") != model.adapted_to(data).name:
        return model
    kept: dict[str, Any] = {
        name: value
        for name, value in model.former_options.items()
        if options.get(name) == value or (name not in options and model.former_options_matter(data))
    }
    if scales := _stored_scales(options, model, data):
        kept["covariate_scales"] = scales
    return dataclasses.replace(model, **kept) if kept else model


def _stored_scales(
    options: Mapping[str, Any], model: Model, data: xr.Dataset
) -> dict[str, object] | None:
    """The first release scaled a covariate of detection over the years without a survey too."""
    stored, own = options.get("covariate_scales"), getattr(model, "covariate_scales", None)
    if not isinstance(stored, Mapping) or own is None:
        return None
    names = {name_in(data, n) for n in covariate_options(model).get("detection_covariates", ())}
    scales = {n: stored[n] for n in names - set(own) if isinstance(stored.get(n), list)}
    return scales | dict(own) if scales else None


def check_same_fit(stored: Mapping[str, Any], wanted: Mapping[str, Any], folder: Path) -> None:
    """Refuse to resume a run that was sampling something else."""
    wanted = _as_stored(wanted)
    stored = {"shortcut": "none", "revision": 1, **stored}  # which the first release did not name
    if stored.get("model") == wanted["model"] and stored.get("options") != wanted["options"]:
        stored = {**stored, "options": _with_added_options(stored.get("options"), wanted)}
    changed = [
        _IN_WORDS.get(key, f"the {key}")
        for key, value in wanted.items()
        if stored.get(key) != value
    ]
    if changed:
        raise InputError(
            f"Cannot resume {folder}: {' and '.join(changed)} changed since it was started. "
            "Repeat the original command, or fit afresh into another folder."
        )


def _with_added_options(options: Mapping[str, object] | None, wanted: Mapping[str, Any]) -> object:
    """Stored options as today's model would state them: any added since are at their defaults.

    But `former_options` are as `wanted`, for which `as_stored_in` has settled them.
    """
    try:
        former = model_class(wanted["model"]).former_options
        settled = {name: wanted["options"][name] for name in former}
        return _as_stored(create_model(wanted["model"], {**settled, **(options or {})}).options())
    except InputError:  # today's model cannot be what was sampled
        return options


def _as_stored(record: Mapping[str, object]) -> dict[str, Any]:
    """As JSON gives it back, with lists for tuples."""
    return json.loads(json.dumps(record))
