"""The commands and their flags."""

from argparse import Action, ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any

from statespace._version import __version__
from statespace.models.registry import BUILT_IN, model_class

_AddArgument = Callable[..., Action]

_MODEL = "a model's name, or a TOML model file (flags override it)"
#: `viability` ranks patches unasked if there are no more than this.
RANKED = 100
#: The inputs with which `viability` starts from another survey than the fitted one.
OTHER_SURVEY = ("patches", "surveys", "year_covariates", "distances")
_SPREAD_QUESTIONS = (
    "stratified-diffusion",
    "density-dependent-dispersal",
    "density-dependent-diffusion",
    "least-habitat",
)


def build_parser(chosen: str) -> ArgumentParser:
    """The parser. Input flags, which need every model imported, are added to `chosen` alone."""
    parser = ArgumentParser(
        prog="statespace",
        description="Bayesian state-space inference for population ecology.",
        epilog="Exit status: 0 done, 2 bad input, 3 saved but not converged.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, reads: bool = False) -> _AddArgument:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if reads and name == chosen:
            _add_inputs(sub)
        return sub.add_argument

    add = command("demo", "Fit and compare two models on a simulated example.")
    _add_output(add, "DIR", default=Path("demo"))
    add("--resume", action="store_true", help="go on with an unfinished demo")

    add = command("examples", "Copy out the simulated tables, model files and scenarios.")
    add("--out", type=Path, default=Path("."), metavar="DIR", help="by default, this folder")

    add = command("models", "List the models, or describe one.")
    add("model", nargs="?", metavar="MODEL", help=_MODEL)

    command("inspect", "Say what was understood of the inputs.", reads=True)

    add = command("fit", "Fit a model, check it, and write a report.", reads=True)
    _add_output(add, "RUN", required=True)
    _add_sampling(add)

    add = command("validate", "Cross-validate a model.", reads=True)
    add("--by", default="year", help="what is held out: year, network, site, individual, ...")
    add("--folds", type=int, help="number of refits")
    add("--start", type=int, metavar="YEAR", help="the first year held out")
    add("--train", action="append", metavar="ID", help="fit this network, predict the others")
    joined = "simulate with migrants between networks and none from outside; needs --by network"
    add("--joined", action="store_true", help=joined)
    _add_output(add, "DIR", required=True)
    _add_sampling(add)

    add = command("compare", "Compare runs, or validations, of the same data.")
    add("runs", nargs="+", type=Path, metavar="RUN")
    _add_output(add, "DIR", required=True)

    add = command("forecast", "Forecast from a run.")
    add("run", type=Path, metavar="RUN")
    add("--steps", type=int, help="years ahead of the last survey")
    later = "forecast each of these from those before"
    add("--surveys", "--series", type=Path, metavar="LATER", help=later)
    _add_read(add, "surveys.columns.count=Nests")
    _add_futures(add)
    _add_output(add, "F.csv", required=True)

    add = command("stack", "Forecast from several runs, weighted by their held-out predictions.")
    add("runs", nargs="+", type=Path, metavar="RUN")
    add("--steps", type=int, required=True, help="years ahead of the last survey")
    held_out = "a validation by year of each run's model; by default they are made now"
    add("--validations", nargs="+", type=Path, metavar="DIR", help=held_out)
    _add_read(add, "future.columns.rain=Rainfall")
    _add_futures(add, draws=1000)
    _add_output(add, "F.csv", required=True)

    add = command("trends", "The yearly trend and the change over a period, from a run of series.")
    add("run", type=Path, metavar="RUN")
    add("--start", type=int, metavar="YEAR", help="the period's first year; by default the data's")
    add("--end", type=int, metavar="YEAR", help="and its last")
    add("--draws", type=int, default=1000, help="paths of the true population (1000)")
    add("--seed", type=int)
    _add_output(add, "F.csv")

    add = command(
        "viability", "Extinction risk, scenarios and the patches that matter, from a run."
    )
    add("run", type=Path, metavar="RUN")
    add("--steps", type=int, default=50, help="years ahead of the last survey (50)")
    add("--scenario", action="extend", nargs="+", type=Path, default=[], metavar="F.toml")
    low = "for yearly counts: a population, a share of the mean count (10%%), or SITE=N for each"
    add("--threshold", action="append", default=[], metavar="N", help=low)
    add("--background-immigration", action="store_true", help="keep arrivals from unknown sources")
    add(
        "--rank", action="append", metavar="ID", help="rank this network's patches; may be repeated"
    )
    add("--no-rank", action="store_true", help=f"by default up to {RANKED} patches are ranked")
    for name in OTHER_SURVEY:
        add(f"--{name.replace('_', '-')}", type=Path, metavar="FILE", help="start from other data")
    _add_read(add, "patches.units.area=ha")
    _add_futures(add)
    _add_output(add, "DIR", required=True)

    add = command("effects", "How each rate of a run changes with each of its covariates.")
    add("run", type=Path, metavar="RUN")
    elsewhere = "hold a column here, and not at its mean or reference"
    add("--at", action="append", default=[], metavar="NAME=VALUE", help=elsewhere)
    add("--points", type=int, default=50, help="along each curve (50)")
    _add_output(add, "F.csv")

    add = command("predict", "The rates of a run, for a table of new patches or covariates.")
    add("run", type=Path, metavar="RUN")
    add("--table", "--patches", type=Path, required=True, metavar="NEW", help="a row for each")
    _add_read(add, "table.units.area=ha")
    add("--draws", type=int, help="posterior draws to use; by default all")
    add("--seed", type=int, default=0, help="for the random effects of new groups")
    _add_output(add, "F.csv", required=True)

    add = command("squares", "A growth model for each grid square, and the fate of a patch there.")
    add("--series", type=Path, required=True, metavar="FILE", help="counts at located sites")
    _add_read(add, "series.columns.count=Index")
    add(
        "--recipe", choices=("sound", "thesis"), help="state-space models, or Lemesle's own (sound)"
    )
    listing: dict[str, Any] = {"action": "extend", "nargs": "+"}
    add("--models", **listing, metavar="MODEL", help="the growth functions to choose among")
    add("--km", type=float, help="the side of a square (100)")
    add("--radii", **listing, type=float, metavar="KM", help="of patches (2 5)")
    add("--least-sites", type=int, metavar="N", help="that make a patch (4, and 5 from 5 km)")
    add("--dispersal", type=float, metavar="KM", help="the mean distance moved (2)")
    add("--immigration", type=float, metavar="N", help="arrivals a generation (5), beside none")
    add("--initial", **listing, type=float, metavar="N", help="first populations (20 50 100)")
    add("--threshold", type=float, metavar="N", help="below which a patch is extinct (1)")
    add("--steps", type=int, help="generations of the trajectories (30)")
    add("--seed", type=int)
    _add_output(add, "DIR", required=True)

    add = command("flight", "Forecast this year's flight dates, from a phenology run.")
    add("--temperature", type=Path, required=True, metavar="FILE", help="the season so far")
    add("--until", metavar="DATE", help="forecast as on this date, such as 2009-06-15")
    _add_phenology_question(add)

    add = command("captures", "Test a phenology run on captures; adult survival and abundance.")
    add("--captures", type=Path, required=True, metavar="FILE", help="as for `fit`")
    add("--temperature", type=Path, metavar="FILE", help="of years that the run lacks")
    _add_phenology_question(add)

    _add_invasion(command("invade", "Simulate an invasion of a habitat map, and map its arrival."))

    add = command("spread-theory", "Colonies, crowding and scarce habitat, from given values.")
    add("question", choices=_SPREAD_QUESTIONS, metavar="QUESTION", help="one of %(choices)s")
    _add_settings(add)
    _add_output(add, "DIR", required=True)

    add = command("simulate", "Simulate data from a model, or from one draw of a run.", reads=True)
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter's value")
    add("--scenario", type=Path, metavar="F.toml", help="changes to the landscape or to survival")
    add("--steps", type=int, required=True, help="years, or days, to simulate")
    add("--seed", type=int)
    _add_output(add, "F.csv", required=True)

    add = command("analyse", "Deterministic results: equilibria, thresholds, speeds.")
    add("model", metavar="MODEL", help=f"{_MODEL}; or a run of yearly counts")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a setting")
    add("--json", action="store_true", help="print JSON")
    varied = "draw a bifurcation diagram along this parameter; two also give a map of regimes"
    add("--vary", action="append", default=[], metavar="NAME[=LOW:HIGH]", help=varied)
    add("--site", help="of a run; by default the typical one")
    _add_output(add, "DIR")
    return parser


def input_names() -> dict[str, str]:
    """Every built-in model's inputs, with their columns."""
    return {i.name: i.columns for name in reversed(BUILT_IN) for i in model_class(name).inputs}


def _add_inputs(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    inputs = parser.add_argument_group("inputs (see `statespace models MODEL`)")
    add: _AddArgument = inputs.add_argument
    for name, columns in sorted(input_names().items()):
        flag = f"--{name.replace('_', '-')}"
        add(flag, dest=f"input_{name}", type=Path, metavar="FILE", help=columns.replace("%", "%%"))
    add("--data", type=Path, metavar="DIR", help="where a model file's inputs are")
    add("--network", action="append", metavar="ID", help="use only this network; may be repeated")
    add("--years", metavar="A:B", help="use only these years")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    _add_read(add, "patches.units.area=ha")
    add = parser.add_argument
    add("--option", **repeated, metavar="NAME=VALUE", help="an option of the model")
    add("--prior", **repeated, metavar="NAME=SPEC", help="such as 'mortality=LogNormal(-2, 0.3)'")
    add(
        "--prior-from",
        type=Path,
        metavar="RUN",
        help="take movement or dispersal priors from this run",
    )
    add("--prior-group", metavar="GROUP", help="the group of that run to use, such as female")


def _add_read(add: _AddArgument, example: str) -> None:
    summary = f"a setting for reading a table, such as {example}"
    add("--read", action="append", default=[], metavar="INPUT.KEY=VALUE", help=summary)


def _add_output(add: _AddArgument, name: str, **settings: object) -> None:
    add("--out", type=Path, metavar=name, help="where to write", **settings)
    add("--overwrite", action="store_true", help="replace what statespace wrote there")


def _add_futures(add: _AddArgument, draws: int = 250) -> None:
    coming = "covariates of the years to come; by default whole past years are resampled"
    add("--future", type=Path, metavar="F.csv", help=coming)
    add(
        "--draws",
        type=int,
        default=draws,
        help=f"futures, each with its own posterior draw ({draws})",
    )
    add("--seed", type=int)
    _add_workers(add)


def _add_phenology_question(add: _AddArgument) -> None:
    add("run", type=Path, metavar="RUN")
    add("--snowmelt", type=Path, metavar="FILE", help="dates for years that the run lacks")
    _add_read(add, "temperature.units.temperature=F")
    add("--draws", type=int, default=1000, help="posterior draws to use (1000)")
    add("--seed", type=int)
    _add_output(add, "DIR", required=True)


def _add_settings(add: _AddArgument) -> None:
    add("--settings", type=Path, metavar="F.toml", help="a file of NAME = VALUE")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="such as variance=2")


def _add_invasion(add: _AddArgument) -> None:
    add("run", nargs="?", type=Path, metavar="RUN", help="take growth and dispersal from this fit")
    add("--habitat", type=Path, metavar="MAP", help="a GeoTIFF, an ASCII grid or a table of cells")
    add("--classes", type=Path, metavar="FILE", help="class, quality: for a map of land cover")
    add("--best", type=float, help="the map's value for the best habitat (1); 100 for percentages")
    add("--band", help="its number or name, if the map has several")
    add("--crs", help="if the map lacks one: such as EPSG:3067, or just m, km or ft")
    add("--no-data", type=float, metavar="VALUE", help="if the map does not declare it")
    edges = ("WEST", "SOUTH", "EAST", "NORTH")
    add("--crop", type=float, nargs=4, metavar=edges, help="use only this part of the map")
    _add_read(add, "classes.columns.class=Code")
    point: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("X", "Y")}
    release = "a release site; may be repeated. Without it, a run of spread-map goes on"
    add("--from", dest="sites", action="append", **point, help=release)
    add("--lon-lat", action="store_true", help="--from is in degrees, and not the map's units")
    _add_settings(add)
    add("--steps", type=int, required=True, help="years to simulate")
    add("--draws", type=int, help="invasions to simulate, each with its own posterior draw (100)")
    add("--seed", type=int)
    _add_output(add, "DIR", required=True)


def _add_workers(add: _AddArgument) -> None:
    add("--workers", type=int, help="local processes; by default one a core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _add_sampling(add: _AddArgument) -> None:
    add("--method", help="how to fit; by default the model's first")
    add("--seed", type=int)
    add("--chains", type=int)
    add("--draws", type=int, help="draws a chain; by default, as many as convergence needs")
    add("--warmup", type=int, help="adaptation steps a chain")
    add("--shortcut", help="full, start or none (plain NUTS); by default the model's own")
    add("--max-draws", type=int, help="the cap on draws a chain")
    _add_workers(add)
    add("--resume", action="store_true", help="go on with an unfinished or unconverged run")
