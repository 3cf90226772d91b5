"""The Methods paragraph, which users adapt for a paper: what was done, and no advice."""

from __future__ import annotations

import re

import pandas as pd
import xarray as xr

from statespace.fitting.result import Fit
from statespace.fitting.route import sampler_in_words
from statespace.models.account import is_set
from statespace.models.contract import Method, Model
from statespace.report.convergence import chains_in_words
from statespace.report.section import Section, Table
from statespace.wording import listed

_PRIORS = ("priors", "joint_prior")


def model_in_words(model: Model, data: xr.Dataset) -> str:
    """Its description, its covariates and options, and the priors that the user chose."""
    worded, idle = model.worded_options(data), model.idle_options(data)
    others = [
        f"{name} = {_plain(value)}"
        for name, value in model.options().items()
        if name not in (*worded, *idle, *_PRIORS) and is_set(model, name)
    ]
    sentences = [model.description, *worded.values()]
    if others:
        sentences.append(f"Further settings were {'; '.join(others)}.")
    return " ".join(filter(None, [*sentences, *_priors_in_words(model)]))


def approximation_in_words(method: Method) -> str:
    """What a method neglects and its error, less any sentence that advises a flag."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", method.approximation or "")
    return " ".join(each for each in sentences if " --" not in each)


def _plain(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value)) or "none"
    return str(value)


def _priors_in_words(model: Model) -> list[str]:
    priors = model.resolved_priors()
    chosen = [
        f"{name} was fixed at {priors[name].fixed:g}"
        if name in priors and priors[name].fixed is not None
        else f"{name} had the prior {given}"
        for name, given in model.priors.items()
    ]
    if model.joint_prior:
        names = [name for name in model.joint_prior.names if name not in model.priors]
        if names:
            chosen.append(f"{listed(names, len(names))} took a joint prior from another fit")
    return [f"Priors were the defaults, except that {'; '.join(chosen)}."] if chosen else []


def methods_section(fit: Fit) -> Section:
    """The paragraph and its references, with versions, files and options folded beneath."""
    record = fit.record
    versions = record.get("versions", {})
    sampler, check = sampler_in_words(record, fit.method)
    sentences = [
        model_in_words(fit.model, fit.data),
        f"The posterior was sampled by {sampler}, in {chains_in_words(fit)} "
        f"after {record.get('warmup', 'an unrecorded number of')} steps of warm-up "
        f"(seed {record['seed']}).",
        check,
        approximation_in_words(fit.method),
        f"The rule for convergence was that {fit.convergence_rule} (R-hat is rank-normalised and "
        f"split). It was {'met' if fit.converged else 'NOT met'}.",
        *fit.convergence_notes,
        "Intervals are central 95% credible intervals.",
        f"We used statespace {versions['statespace']} with PyMC {versions['pymc']}."
        if {"statespace", "pymc"} <= versions.keys()
        else "",
    ]
    provenance = versions | {
        f"{each['file']} (SHA-256)": each["sha256"] for each in record.get("inputs", {}).values()
    }
    provenance |= {
        f"option {name}": str(value)
        for name, value in fit.model.options().items()
        if name not in _PRIORS
    }
    table = pd.DataFrame({"Item": list(provenance), "Value": list(provenance.values())})
    return Section(
        "Methods",
        " ".join(filter(None, sentences)),
        tables=[Table(table, "Versions, files and options", folded=True)],
        points=fit.model.references,
    )
