"""Every public function that takes a fit opens a folder too, and warns once if unconverged."""

import dataclasses
import inspect
import re
import warnings
from importlib import import_module

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.fitting.dispersal_prior import LOGGED
from statespace.io.grids import Grid
from statespace.io.rasters import Raster
from tests.test_manual import PUBLIC
from tests.tiny_runs import tiny_fit

#: The run that suits a function: by its name if that is here, or else by its module's.
SUITED = {
    "metapopulation": "spom",
    "viability": "spom",
    "ranking": "spom",
    "clipping": "spom",
    "movement": "movement",
    "phenology": "phenology",
    "spread": "spread-counts",
    **dict.fromkeys(("spread_map", "arrival_by_cell"), "spread-map"),
    **dict.fromkeys(("spread_kernel", "dispersal"), "dispersal-distances"),
    "arrival_map": "spread-counts",
    "patch_persistence": "ricker",
    **dict.fromkeys(("effects", "predict_rates", "plot_effects"), "occupancy"),
    **dict.fromkeys(("analyse_captures", "forecast_flight", "egg_uncertainty"), "phenology"),
}
SEASONS = ss.bundled_path("data/phenology")
SQUARE = Grid((20, 20), (1000, 0, -10_000, 0, -1000, 10_000))
MEADOW = Raster(np.ones(SQUARE.shape), SQUARE, SQUARE)
BRIEFLY = {"steps": 2, "draws": 4}
ARGUMENTS = {
    "forecast": BRIEFLY,
    "outlook": BRIEFLY,
    "stacked_forecast": BRIEFLY,
    "trends": {"draws": 4},
    "viability": BRIEFLY,
    "rank_patches": BRIEFLY,
    "series_viability": BRIEFLY,
    "analyse_dynamics": {"vary": (), "draws": 4},
    "quasi_extinction": {"threshold": 5} | BRIEFLY,
    "arrival_map": {"habitat": MEADOW, "sites": (0, 0), "steps": 2, "draws": 1},
    "arrival_by_cell": BRIEFLY,
    "kernel_prior": {"model": ss.models.SpreadMap()},
    "arrival_time": {"distances": [100], "draws": 4},
    "patch_persistence": {"kernel": ss.models.spread.Gaussian(1.0), "radius": 3.0, "draws": 4},
    "predict_rates": {"table": pd.DataFrame({"area": [500.0]})},
    "analyse_captures": {"captures": SEASONS / "captures.csv", "draws": 4},
    "forecast_flight": {"temperature": SEASONS / "temperature.csv", "draws": 4},
    "prior_from": {"group": "female"},
    "write_report": {"path": "report.html"},
}


def fit_argument(function):
    """The argument that takes a fit, known by its name or its annotation, or None."""
    for name, argument in inspect.signature(function).parameters.items():
        if name in ("fit", "run", "runs") or re.search(r"\bFit", str(argument.annotation)):
            return name
    return None


TAKERS = [
    member
    for module in map(import_module, PUBLIC)
    for member in (getattr(module, name) for name in module.__all__)
    if inspect.isfunction(member) and fit_argument(member)
]
every_taker = pytest.mark.parametrize("function", TAKERS, ids=lambda function: function.__name__)


@pytest.fixture(autouse=True)
def _tidy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def saved(model):
    tiny_fit(model).save("run")
    return "run"


def convergence_warnings(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ss.ConvergenceWarning)
        function(*arguments, **keywords)
    return [each for each in caught if each.category is ss.ConvergenceWarning]


def call(function, fit):
    return function(**{fit_argument(function): fit}, **ARGUMENTS.get(function.__name__, {}))


def test_the_search_finds_them():
    found = {function.__name__ for function in TAKERS}
    assert found >= {*ARGUMENTS, "check", "compare", "plot_checks", "plot_run", "plot_traces"}


@every_taker
def test_the_folder_of_an_unconverged_run_opens_with_one_warning_at_the_user_s_line(function):
    home = function.__module__.rpartition(".")[2]
    folder = saved(SUITED.get(function.__name__) or SUITED.get(home, "ricker"))
    caught = convergence_warnings(call, function, folder)
    assert [each.filename for each in caught] == [__file__]


@every_taker
def test_a_folder_that_holds_no_run_is_refused(function, tmp_path):
    with pytest.raises(ss.InputError, match="not a run folder"):
        call(function, tmp_path)


@pytest.mark.parametrize(
    "function",
    [each for each in TAKERS if ".families." in each.__module__ and each is not ss.regress_effects],
    ids=lambda function: function.__name__,
)
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_another_family_s_fit_is_refused_in_words(function):
    other = "ricker" if function.__module__.endswith(("movement", "dispersal")) else "movement"
    with pytest.raises(ss.InputError):
        call(function, tiny_fit(other))


@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_a_parameter_that_shares_an_effect_s_name_is_not_regressed():
    fit = tiny_fit("phenology")
    assert "winter_survival" in fit.posterior
    assert ss.regress_effects(fit).empty


def test_a_converged_fit_gives_no_warning():
    fit = tiny_fit("ricker")
    fit = dataclasses.replace(fit, record=fit.record | {"converged": True, "problems": []})
    for function in (ss.check, ss.forecast, ss.compare, ss.report.plot_traces):
        assert convergence_warnings(call, function, fit) == []


def test_the_released_path_of_the_carried_parameters_still_names_them():
    with pytest.warns(ss.ConvergenceWarning):
        assert ss.prior_from(tiny_fit("movement"), "female").names == tuple(LOGGED)


@pytest.mark.parametrize("function", [ss.forecast, ss.viability, ss.rank_patches])
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_a_log_counts_the_futures_only_if_asked(function, capsys):
    function(tiny_fit("spom"), 2, draws=13)
    assert capsys.readouterr().err == ""
    function(tiny_fit("spom"), 2, draws=13, progress=True)
    assert capsys.readouterr().err.endswith(": 13 of 13 futures\n")
