"""Model files: a model, its inputs, priors and sampler settings, in TOML."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pydantic
import xarray as xr

from statespace.errors import InputError
from statespace.io.bundled import bundled_path
from statespace.io.settings import read_toml
from statespace.io.source import Source, as_setting
from statespace.models.contract import Model
from statespace.models.registry import create_model
from statespace.models.subsets import read_for, select


class _Sampler(pydantic.BaseModel, extra="forbid", defer_build=True):
    method: str | None = None
    seed: int | None = None
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    max_draws: int | None = None
    shortcut: str | None = None


class _Contents(pydantic.BaseModel, extra="forbid", coerce_numbers_to_str=True, defer_build=True):
    model: str
    description: str = ""
    simulated: bool = False
    network: str | list[str] | None = None
    years: str | None = None
    inputs: dict[str, dict[str, Any]] = {}
    options: dict[str, Any] = {}
    priors: dict[str, str] = {}
    sampler: _Sampler = pydantic.Field(default_factory=_Sampler)


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """A model with its inputs. `sampler` holds keyword arguments for `statespace.fit`."""

    model: Model
    sources: Mapping[str, Source] = dataclasses.field(default_factory=dict)
    sampler: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    network: str | list[str] | None = None
    years: str | None = None
    simulated: bool = False

    def read(self) -> xr.Dataset:
        """Read the inputs, and keep the chosen networks and years."""
        known = [item.name for item in self.model.inputs]
        for name in self.sources:
            if name not in known:
                raise InputError(
                    self.model.why_not_read(name)
                    or f"{self.model.name} does not read {name}. Its inputs: {', '.join(known)}."
                )
        for item in self.model.inputs:
            if item.required and item.name not in self.sources:
                flag = item.name.replace("_", "-")
                raise InputError(f"{self.model.name} needs --{flag} FILE, with: {item.columns}.")
        for source in self.sources.values():
            if not source.in_memory and not Path(source.path).expanduser().exists():
                raise InputError(
                    f"{source.name}: there is no such file. Check the path. If it comes from a "
                    "model file, name the folder that holds it with --data."
                )
        data = read_for(self.model.read, self.sources, self.network, self.years)
        data = select(self.model, data, self.network, self.years)
        return data.assign_attrs(simulated=1) if self.simulated else data


def shipped_model_files() -> dict[str, Path]:
    """The model files that come with the package, by name."""
    return {path.stem: path for path in sorted(bundled_path("models").glob("*.toml"))}


def read_model_file(file: str | Path, data: str | Path | None = None) -> ModelFile:
    """Parse a model file. Nothing in it is evaluated.

    Parameters
    ----------
    file : path or str
        A TOML file, or the name of a shipped one.
    data : path, optional
        A folder in which to look for the inputs first. They are then looked for beside the model
        file, in ``$STATESPACE_FIELD_DATA`` and in the current folder.

    Examples
    --------
    >>> example = ss.read_model_file("demo-ricker")
    >>> example.model.name, example.read().sizes["year"]
    ('ricker', 40)
    """
    path = Path(file) if Path(file).is_file() else shipped_model_files().get(str(file))
    if path is None:
        raise InputError(f"There is no model file {file}. `statespace models` lists those shipped.")
    settings = read_toml(path)
    try:
        contents = _Contents(**settings)
        model = create_model(contents.model, with_priors(contents.options, contents.priors))
        sources = {
            input_name(name): make_source(_located(given, path.parent, data))
            for name, given in contents.inputs.items()
        }
    except pydantic.ValidationError as error:
        raise InputError(f"{path}: {_explain(error)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    sampler = contents.sampler.model_dump(exclude_none=True)
    return ModelFile(model, sources, sampler, contents.network, contents.years, contents.simulated)


def input_name(written: str) -> str:
    """The name of an input, from its flag's spelling: year-covariates is year_covariates."""
    return written.strip().lstrip("-").replace("-", "_")


def with_priors(options: Mapping[str, object], priors: Mapping[str, object]) -> dict[str, object]:
    """Lay `priors` over any that are among the options."""
    among_options = options.get("priors", {})
    if not isinstance(among_options, Mapping):
        return dict(options)  # for the checker of options to refuse
    return {**options, "priors": {**among_options, **priors}}


def make_source(settings: Mapping[str, Any]) -> Source:
    """Check an input's settings, as TOML gives them, and make its `Source`."""
    known = [field.name for field in dataclasses.fields(Source)]
    for key in settings:
        if key not in known:
            raise InputError(f"An input has no setting {key!r}. Choose from: {', '.join(known)}.")
    settings = {key: as_setting(key, value) for key, value in settings.items()}
    if isinstance(settings.get("join"), str):
        settings["join"] = {"path": settings["join"]}
    if isinstance(settings.get("join"), Mapping):
        settings["join"] = make_source(settings["join"])
    try:
        return pydantic.TypeAdapter(Source).validate_python(settings)
    except pydantic.ValidationError as error:
        raise InputError(_explain(error)) from None


def _located(settings: object, beside: Path, data: str | Path | None) -> dict[str, Any]:
    if not isinstance(settings, dict) or not isinstance(settings.get("path"), str):
        raise InputError('Each input needs a line such as path = "surveys.csv".')
    relative = Path(
        settings["path"].replace("\\", "/")
    )  # the file may have been written on Windows
    # A downloaded file rarely sits in the same subfolders, so `data` is searched without them too.
    places = [Path(data, *relative.parts[i:]) for i in range(len(relative.parts))] if data else []
    folders = (beside, os.environ.get("STATESPACE_FIELD_DATA", "."), ".")
    places += [Path(folder, relative) for folder in folders]
    located = {**settings, "path": next((p for p in places if p.exists()), places[0])}
    if "join" in settings:
        located["join"] = make_source(_located(settings["join"], beside, data))
    return located


def _explain(error: pydantic.ValidationError) -> str:
    first = error.errors()[0]
    return f"`{'.'.join(map(str, first['loc']))}` is not valid. {first['msg']}."
