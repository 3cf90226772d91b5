"""Formulas are read as R reads them, or refused with a remedy; and never run."""

import builtins

import formulaic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from statespace.errors import InputError
from statespace.models.formulas.syntax import parse
from tests.models.formulas.toy import Toy, applied


def labels(formula):
    parsed = parse(formula)
    return [term.label for term in parsed.terms] + [f"|{group.label}" for group in parsed.groups]


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("~ 1", ""),
        ("~1 + a", "a"),
        ("~ a:b + b:a + a + A", "a a:b"),
        ("~ a*b*c - a:b:c", "a b c a:b a:c b:c"),
        ("~ (a + b + c)^2 - c:a", "a b c a:b b:c"),
        ("~ (a + b):c", "a:c b:c"),
        ("~ a/b", "a a:b"),
        (
            "~ Host plants + `Height (cm)` + sea.level + 2m_wind",
            "host_plants height_cm sea_level 2m_wind",
        ),
        ("~ x + I(x ** 2) + scale(y) + LOG(x + 1)", "x I(x^2) scale(y) log(x+1)"),
        ("~ factor(a) + as.factor(b) + C(c, ref = 'wood')", "a b c"),
        ("~ poly(log(x), degree = 2) + ns(y, df=3)", "poly(log(x),2) ns(y,3)"),
        ("~ (1 | observer) + wind + (1|a/b)", "wind |observer |a |a:b"),
        ("~ (1 | factor(year))", "|year"),
    ],
)
def test_terms_are_those_of_r(formula, terms):
    assert labels(formula) == terms.split()


def joined(parts):
    operators = st.sampled_from(["+", "*", ":", "/"])
    return st.one_of(
        st.tuples(parts, operators, parts).map(" ".join),
        st.tuples(parts, parts).map(lambda pair: f"({pair[0]} + {pair[1]})"),
    )


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.recursive(st.sampled_from("abcde"), joined, max_leaves=7))
def test_the_algebra_of_terms_agrees_with_another_parser(text):
    theirs = {frozenset(f.expr for f in term.factors) for term in formulaic.Formula(f"0 + {text}")}
    assert {frozenset(term.columns) for term in parse(f"~ {text}").terms} == theirs


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("~ 0 + habitat", "intercept cannot be removed"),
        ("~ habitat - 1", "intercept cannot be removed"),
        ("y ~ x", "must begin with ~"),
        ("~ x ~ y", "option of its own"),
        ("~", "write ~ 1"),
        ("~ x +", "ends too soon"),
        ("~ .", "Name each column"),
        ("~ x + x^2", r"poly\(x, 2\) or I\(x\^2\)"),
        ("~ log(x)^2", r"I\(x\^2\)"),
        ("~ a - b", "not among the terms"),
        ("~ (x | g)", r"x \* C\(group\)"),
        ("~ (1 + x || g)", "slopes cannot vary"),
        ("~ x:(1 | g)", "can only be added"),
        ("~ 1 | g", "brackets of its own"),
        ("~ (1 | log(g))", "must be a column"),
        ("~ s(x)", r"spline\(x, 4\)"),
        ("~ poly(x)", "needs its degree"),
        ("~ poly(x, 2.5)", "whole number"),
        ("~ poly(x, 2, raw = TRUE)", "more arguments"),
        ("~ log(x, 10)", "more arguments"),
        ("~ I(scale(x)^2)", r"poly\(x, 2\)"),
        ("~ I(x > 3)", "a column of the table"),
        ("~ C(x, Treatment('a'))", "only the reference"),
        ("~ Height (cm)", "backticks"),
        ("~ log(x", "not closed"),
        ("~ log(2)", "uses no column"),
        ("~ 2*x", r"inside I\(\)"),
        ("~ offset(x):y", "part of an interaction"),
        ("~ " + "(" * 500 + "x" + ")" * 500, "too many brackets"),
        ("~ " + "*".join("abcdefghijklmnopqrstuvwxyz"), "more than 200 terms"),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_remedy(formula, remedy):
    with pytest.raises(InputError, match=remedy):
        Toy(extinction_covariates=formula)


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "I(open({path!r}, 'w').write('x'))",
        "log(__import__('pathlib').Path({path!r}).touch())",
        "{{open({path!r}, 'w')}}",
        "C(habitat, open({path!r}, 'w'))",
        "poly(height, open({path!r}, 'w'))",
        "(1 | open({path!r}, 'w'))",
        "`open({path!r}, 'w')`:habitat",
        "C(habitat, \"open({path!r}, 'w')\"):height",
        "I([open({path!r}, 'w') for _ in height])",
        "np.log(height)",
    ],
)
def test_python_in_a_formula_is_refused_and_not_run(code, tmp_path):
    with pytest.raises(InputError):
        applied("~ " + code.format(path=str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


def test_a_sound_formula_is_not_evaluated_either(monkeypatch):
    applied("~ habitat * rain + spline(height, 3)")  # imports may compile what they like
    monkeypatch.setattr(builtins, "eval", None)
    model, _ = applied("~ grazing:log(area) + poly(height, 2):C(habitat) + spline(host_plants, 3)")
    assert len(model.parameters) == 3 + 6 + 3


PIECES = [
    *"()+-*:/^|,~=.`'\"[{ 012",
    "x",
    "log",
    "C",
    "I",
    "poly",
    "spline",
    "offset",
    "(1|",
    "1e999",
]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=10))
def test_any_text_is_read_or_refused(pieces):
    try:
        model = Toy(extinction_covariates="~" + "".join(pieces))
    except InputError:
        return
    assert Toy.from_options(model.options()) == model
