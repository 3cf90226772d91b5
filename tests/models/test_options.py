"""Every model checks its options alike, by whichever route they come."""

import dataclasses
import json
import math
import pickle
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, field
from typing import Annotated, Literal, Optional

import numpy as np
import pandas as pd
import pydantic
import pytest
from annotated_types import Interval

import statespace as ss
from statespace.models import JointPrior, create_model
from statespace.models.option_types import Names, Positive, one_of
from tests.toy_model import Means


@dataclass(frozen=True, kw_only=True)
class Own(Means):
    name = "own-options"

    flag: bool = False
    count: Annotated[int, Interval(ge=1, le=9)] = 1
    size: Positive = 1.0
    share: Annotated[float, pydantic.Field(ge=0, le=1)] = 0.5
    limit: Optional[float] = None  # noqa: UP045
    kind: Literal["a", "b"] = "a"
    axes: Literal[1, 2] = 2
    listed: Annotated[str, one_of({"x": 1, "y": 2})] = "x"
    names: Names = ()
    years: tuple[int, ...] = ()
    either: tuple[str, ...] | bool | int | str = ()
    scales: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    by_year: dict[int, float] = field(default_factory=dict)
    as_text: "bool | None" = None
    partly_known: "tuple[Unheard, ...]" = ()  # noqa: F821
    unknown: "nowhere.Thing" = None  # noqa: F821
    prose: "any words at all" = None  # noqa: F722
    weights: Annotated[np.ndarray, Interval(ge=0), "a remark"] | None = None
    link: Callable[[float], float] = math.exp
    careless: int = None
    passing: InitVar[int] = 0

    def __post_init__(self, passing):
        super().__post_init__()


@pytest.mark.parametrize(
    ("option", "given", "stored"),
    [
        ("flag", np.True_, True),
        ("flag", 1, True),
        ("count", np.int64(3), 3),
        ("count", 3.0, 3),
        ("size", 6000, 6000),
        ("size", np.float32(0.5), 0.5),
        ("share", 1, 1),
        ("limit", math.inf, math.inf),
        ("kind", np.str_("b"), "b"),
        ("axes", np.int8(1), 1),
        ("names", "rain", ("rain",)),
        ("names", ["b", "a", "b", 7], ("b", "a", "7")),
        ("names", pd.Index(["b", "a"]), ("b", "a")),
        ("names", {"b", "a"}, ("a", "b")),
        ("names", {"b": 1, "a": 2}.keys(), ("b", "a")),
        ("years", 2001, (2001,)),
        ("years", range(2), (0, 1)),
        ("years", np.array([1.0, 2.0]), (1, 2)),
        ("either", "a", "a"),
        ("either", 1, 1),
        ("either", True, True),
        ("either", ["a"], ("a",)),
        ("scales", {"rain": np.array([1.0, 2.0])}, {"rain": (1.0, 2.0)}),
        ("by_year", {"2001": 1, 2002: 2}, {2001: 1, 2002: 2}),
        ("partly_known", "a", ("a",)),
        ("unknown", "a", "a"),
        ("prose", 3, 3),
        ("careless", None, None),
        ("priors", {"level": np.float64(2)}, {"level": 2.0}),
        ("priors", Means().resolved_priors(), {"level": "Normal(0, 2)"}),
    ],
)
def test_a_value_is_stored_plainly(option, given, stored):
    for model in (Own(**{option: given}), create_model(Own.name, {option: given})):
        assert repr(getattr(model, option)) == repr(stored)


@pytest.mark.parametrize(
    ("option", "given", "wanted"),
    [
        ("flag", "false", "true or false"),
        ("as_text", "false", "true or false"),
        ("count", True, "a whole number, 1 or more, at most 9"),
        ("count", 2.5, "a whole number"),
        ("count", 10, "at most 9"),
        ("size", "3", "a number, above 0"),
        ("size", True, "a number"),
        ("size", 0, "above 0"),
        ("size", math.nan, "finite"),
        ("size", math.inf, "finite"),
        ("share", 1.5, "at most 1"),
        ("kind", "c", "one of 'a', 'b'"),
        ("axes", True, "one of 1, 2"),
        ("listed", "z", "one of 'x', 'y'"),
        ("names", {"rain": 1}, "a list of names"),
        ("names", [True], "a list of names"),
        ("years", "2001", "a whole number"),
        ("joint_prior", {"names": ["level"]}, "prior_from"),
    ],
)
def test_a_refusal_names_the_model_the_option_the_value_and_what_is_wanted(option, given, wanted):
    with pytest.raises(ss.InputError) as caught:
        Own(**{option: given})
    message = str(caught.value)
    assert message.startswith(f"own-options: the option {option} must be ")
    assert wanted in message
    assert message.endswith(f", not {given!r}.")


@dataclass(frozen=True, kw_only=True)
class Loose(Means):
    name = "loose-options"

    lag: int = 1
    rate: int = 0.5
    width: float = "auto"
    weights: tuple[float] = (1.0,)


@pytest.mark.parametrize(
    ("model", "option", "given", "wanted"),
    [
        (Loose, "lag", 1.5, "a whole number"),
        (Loose, "lag", None, "a whole number"),
        (Loose, "weights", (1.0, 2.0), "[a number]"),
        (Own, "flag", 2, "true or false"),
        (Own, "scales", {"rain": (1,)}, "[a number, a number]"),
    ],
)
def test_a_user_s_plain_annotation_warns_and_keeps_the_value(model, option, given, wanted):
    """The first release took these, and stored runs with them."""
    stored = json.loads(json.dumps({option: given}))
    for make in (lambda: model(**{option: given}), lambda: create_model(model.name, stored)):
        with pytest.warns(UserWarning, match=f"the option {option} must be") as caught:
            assert getattr(make(), option) == given
        assert wanted in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_defaults_that_misfit_their_annotations_come_back_from_json():
    assert create_model(Loose.name, json.loads(json.dumps(Loose().options()))) == Loose()


def test_a_built_in_option_stays_strict_in_a_user_s_subclass():
    class Mine(ss.models.Incidence):
        pass

    with pytest.raises(ss.InputError, match=r"each value is \[mean, sd\]"):
        Mine(covariate_scales={"rain": [1]})


def test_values_of_unknown_types_pass_untouched():
    weights = np.ones(3)
    model = Own(weights=weights, link=math.log, passing=1)
    assert model.weights is weights
    assert pickle.loads(pickle.dumps(model)).link is math.log


def test_a_joint_prior_comes_back_from_json():
    model = Means(joint_prior=JointPrior(("level",), (False,), (0.5,), ((2.0,),), "a fit"))
    assert create_model(model.name, json.loads(json.dumps(model.options()))) == model


def test_a_model_that_skips_the_inherited_checks_is_still_checked_by_name():
    @dataclass(frozen=True, kw_only=True)
    class Hasty(Means):
        name = "hasty"
        size: float

        def __post_init__(self):
            assert self.size > 0

    with pytest.raises(ss.InputError, match="hasty: the option size must be a number"):
        create_model("hasty", {"size": "big"})
    with pytest.raises(ss.InputError, match="hasty needs the option size"):
        create_model("hasty")


def test_an_unknown_option_is_offered_its_closest_match():
    with pytest.raises(ss.InputError, match=r"no option 'flags'\. Did you mean 'flag'"):
        dataclasses.replace(Own(), flags=True)


def test_help_does_not_import_pydantic():
    script = (
        "import sys; from statespace.cli.parser import build_parser; build_parser('fit');"
        "sys.exit('pydantic' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
