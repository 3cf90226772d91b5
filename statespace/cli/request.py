"""From MODEL and the flags to a model with its inputs."""

import dataclasses
import datetime
import re
import tomllib
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import statespace as ss
from statespace.errors import InputError
from statespace.io.source import Source
from statespace.models.contract import Model
from statespace.models.model_file import (
    ModelFile,
    input_name,
    make_source,
    read_model_file,
    shipped_model_files,
    with_priors,
)
from statespace.models.registry import BUILT_IN, create_model

_SAMPLER = (
    "method",
    "seed",
    "chains",
    "draws",
    "warmup",
    "max_draws",
    "shortcut",
    "workers",
    "scheduler",
)
# The name of a slope may hold a level such as [>=5].
_ASSIGNMENT = re.compile(r"((?:\[[^\]]*\]|[^=])*+)=(.*)", re.DOTALL)


def named(model: str, data: Path | None = None) -> ModelFile:
    """MODEL as a model file; a bare name is one with no inputs."""
    if model not in BUILT_IN and (
        model.lower().endswith(".toml") or model in shipped_model_files()
    ):
        return read_model_file(model, data)
    return ModelFile(create_model(model))


def requested(flags: Namespace) -> ModelFile:
    """MODEL, overridden by the flags."""
    base = named(flags.model, flags.data)
    options = base.model.options() | assignments(flags.option, "--option")
    options = with_priors(options, assignments(flags.prior, "--prior"))
    if flags.prior_from and base.model.family == "spread":
        model = create_model(base.model.name, options | {"joint_prior": None})
        options["joint_prior"] = ss.models.spread.kernel_prior(
            flags.prior_from, model, flags.prior_group
        )
    elif flags.prior_from:
        options["joint_prior"] = ss.prior_from(flags.prior_from, flags.prior_group)

    inputs = {name: dataclasses.asdict(source) for name, source in base.sources.items()}
    for flag, path in vars(flags).items():
        if flag.startswith("input_") and path:
            inputs.setdefault(flag.removeprefix("input_"), {})["path"] = path
    for pair in flags.read:
        _apply_setting(inputs, pair)

    sampler = {key: value for key in _SAMPLER if (value := vars(flags).get(key)) is not None}
    return ModelFile(
        create_model(base.model.name, options),
        {name: make_source(settings) for name, settings in inputs.items()},
        {**base.sampler, **sampler},
        flags.network or base.network,
        flags.years or base.years,
        base.simulated,
    )


def given_tables(paths: Mapping[str, Path | None], reads: Sequence[str]) -> dict[str, Source]:
    """The tables that a command takes beside a run, with the settings of --read."""
    inputs: dict[str, dict[str, Any]] = {name: {"path": p} for name, p in paths.items() if p}
    for pair in reads:
        _apply_setting(inputs, pair)
    return {name: make_source(settings) for name, settings in inputs.items()}


def later_tables(
    surveys: Path | None, future: Path | None, reads: Sequence[str], model: Model
) -> dict[str, Source]:
    """The files of a forecast. Remedies call --surveys by the input that it continues."""
    names = [item.name for item in model.inputs]
    own = ["surveys"] if "surveys" in names else [*names, "surveys"]
    renamed = [re.sub(rf"^({'|'.join(own)})\.", "surveys.", pair) for pair in reads]
    return given_tables({"surveys": surveys, "future": future}, renamed)


def _apply_setting(inputs: dict[str, dict[str, Any]], pair: str) -> None:
    """Lay one --read INPUT.KEY=VALUE over the settings of the inputs."""
    ((key, value),) = assignments([pair], "--read").items()
    written, *parts = (part.strip() for part in key.split("."))
    given = {name.casefold(): name for name in inputs}
    name = given.get(input_name(written).casefold())
    if name is None or not parts:
        raise InputError(
            f"Cannot use --read {key}. Write INPUT.KEY=VALUE, for an input that is given: "
            f"{', '.join(inputs) or 'there is none'}."
        )
    text = pair.partition("=")[2].strip()
    if isinstance(value, float | datetime.date) and str(value) != text:
        value = text  # the sheet or the id 1.10 is not 1.1
    settings = inputs[name]
    while parts[0] == "join" and parts[1:]:
        settings = _table_at(settings, parts.pop(0))
    # A header may hold points of its own, as Shrub.Cover does.
    depth = 2 if parts[0] == "recode" else 1
    *tables, last = [*parts[:depth], ".".join(parts[depth:])] if parts[depth:] else parts
    for table in tables:
        settings = _table_at(settings, table.strip("\"'"))
    settings[last.strip("\"'") if tables else last.replace("-", "_")] = value


def _table_at(settings: dict[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(settings.get(key), dict):
        settings[key] = {"path": settings[key]} if key == "join" and settings.get(key) else {}
    return settings[key]


def assignments(pairs: Iterable[str], flag: str) -> dict[str, Any]:
    """Parse NAME=VALUE. A value is read as TOML if it can be, and otherwise as text."""
    values = {}
    for pair in pairs:
        if not (match := _ASSIGNMENT.fullmatch(pair)):
            raise InputError(f"Write {flag} as NAME=VALUE, not {pair!r}.")
        name, text = match.groups()
        try:
            values[name.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[name.strip()] = text.strip()
    return values
