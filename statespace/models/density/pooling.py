"""How sites share parameters: all alike, all apart, or scattered about a typical value.

Under partial pooling, ``NAME`` is the typical value, ``NAME_site`` each site's own, and
``NAME_site_sd`` their normal scatter: of logs for a positive parameter, and of logits for a share.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.errors import InputError
from statespace.models.contract import Parameter
from statespace.models.density.process import TREND
from statespace.models.effects import fitted_effects, fitted_or

POOLINGS = ("partial", "pooled", "separate")

#: For each support: the scale on which sites scatter, the function onto it, and its inverse.
LINKS: dict[str, tuple[str, Callable, Callable]] = {
    "real": ("its own scale", np.positive, np.positive),
    "positive": ("log", np.log, np.exp),
    "unit": ("logit", lambda p: scipy.special.logit(p), lambda x: scipy.special.expit(x)),
}


def scatter_of(parameter: Parameter) -> Parameter:
    """Declare the standard deviation of a parameter among sites."""
    # Sites differ in size by orders of magnitude, but far less in their rates.
    is_size = parameter.unit == "as counted" or parameter.name in ("capacity", "area")
    prior, default = ("HalfNormal(1.5)", 0.8) if is_size else ("HalfNormal(0.5)", 0.2)
    if parameter == TREND:
        prior, default = "HalfNormal(0.05)", 0.02
    return Parameter(
        f"{parameter.name}_site_sd",
        f"sd({parameter.symbol})",
        LINKS[parameter.support][0],
        f"scatter of {parameter.name} among sites",
        prior,
        default,
        "positive",
    )


def at_sites(
    parameter: Parameter,
    draws: xr.Dataset,
    sites: np.ndarray,
    rng: np.random.Generator,
    redraw: bool,
) -> np.ndarray:
    """A parameter's values (draw, site). Effects are fresh if `redraw`, and for unknown sites."""
    name, shape = parameter.name, (draws.sizes["draw"], len(sites))
    if "site" in draws[name].dims:
        if len(unknown := np.setdiff1d(sites, draws["site"])):
            raise InputError(
                f"Sites fitted separately say nothing about another, such as {unknown[0]}. "
                'Use pooling="partial" to predict new sites.'
            )
        return draws[name].sel(site=sites).transpose("draw", "site").values
    values = np.broadcast_to(draws[name].values[:, None], shape)
    if f"{name}_site_sd" in draws:
        _, link, inverse = LINKS[parameter.support]
        offsets = draws[f"{name}_site_sd"].values[:, None] * rng.standard_normal(shape)
        with np.errstate(divide="ignore"):
            values = inverse(link(values) + offsets)
    return fitted_or(fitted_effects(draws, f"{name}_site", {"site": sites}, redraw), values)
