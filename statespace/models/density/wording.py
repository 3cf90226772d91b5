"""The options of a model of yearly counts, as sentences of the Methods paragraph."""

from __future__ import annotations

from statespace.models.density.in_force import InForce
from statespace.wording import listed

_OBSERVATIONS = {
    "poisson": "Counts were Poisson about the true population.",
    "negative-binomial": "Counts were negative binomial about the true population.",
    "lognormal": "The error of observation was lognormal.",
}
_NOISES = {
    "environmental": "The process noise was environmental, and normal on the log scale.",
    "demographic": "The process noise was demographic: each year's population was Poisson.",
    "both": "The process noise was both environmental (lognormal) and demographic (Poisson).",
}
_SYNCHRONIES = {
    "shared": "The sites' environmental noise was correlated, equally for all pairs.",
    "spatial": "The sites' environmental noise was correlated, and less so with distance.",
}


def counting_in_words(
    observation: str, limit: float | None, breaks: tuple[int, ...], own: InForce
) -> dict[str, str]:
    """How the population was counted, and what was done to it."""
    said = {"observation": _OBSERVATIONS.get(observation, ""), "surveys": ""}
    if limit is not None:
        is_used = observation == "lognormal"
        said["detection_limit"] = f"A zero meant less than {limit:g}." if is_used else ""
    if own.effort:
        said["effort"] = f"The expected count was proportional to effort ({own.effort})."
    if own.known_se:
        said["known_se"] = f"Each count had its own known standard error ({own.known_se})."
    if len(own.surveys) > 1:
        said["surveys"] = (
            f"The surveys {listed(own.surveys)} each had their own scale, and abundance is on "
            f"that of {own.surveys[0]}."
        )
    if own.removals:
        said["removals"] = f"Removals ({own.removals}) were taken after the count, before growth."
    if breaks:
        said["breaks"] = f"A new population began in {listed(map(str, breaks), len(breaks))}."
    return said


def process_in_words(noise: str, own: InForce, drifts: bool) -> dict[str, str]:
    """What was added to the growth function. The formulas' own sentences name any driver."""
    said = {"noise": _NOISES[noise], "driven": "", "trend": "", "trend_origin": ""}
    if own.lags > 1:
        said["lags"] = f"Growth depended on the populations of the last {own.lags} years."
    if drifts:
        said["trend"] = "The log of the population's equilibrium changed steadily with time."
    if own.synchrony:
        said["synchrony"] = _SYNCHRONIES[own.synchrony]
    return said


def pooling_in_words(pooling: str, varying: tuple[str, ...]) -> str:
    """How several sites share their parameters."""
    if pooling == "separate":
        return "Each site had its own parameters."
    if pooling == "pooled" or not varying:
        return "All sites had the same parameters."
    return f"By partial pooling, {listed(varying, len(varying))} varied among sites."
