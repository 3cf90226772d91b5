"""Reading a formula, against a fixed list of functions.

The parsers of formula libraries hand whatever is in brackets to Python, and a model file must run
no code. So the text is read here, and a library sees only the terms that result.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, NoReturn

from statespace.errors import InputError, did_you_mean
from statespace.io.names import plain_name
from statespace.models.formulas.expressions import FUNCTIONS, Call, Expression, columns_in, written
from statespace.models.formulas.terms import Formula, Term, Variable

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<name>\w[\w.]*(?:[ ]+\w[\w.]*)*)
      | `(?P<ticked>[^`]+)`
      | ["“”](?P<text>[^"“”]*)["“”] | ['‘’](?P<single>[^'‘’]*)['‘’]
      | (?P<sign>\*\*|\|\||\S)
    )""",
    re.VERBOSE,
)
_FACTORS = ("c", "factor", "as_factor")
_SPLINES = ("spline", "ns")
_OFFERED = ("C", "poly", "spline", "I", "scale", "offset", *FUNCTIONS)
_INSTEAD = {
    **dict.fromkeys(("s", "bs", "cr", "te", "rcs"), "For a smooth curve, write spline(x, 4). "),
    "relevel": 'To choose the reference, write C(habitat, "wood"). ',
    "ln": "log is the natural logarithm. ",
    "as_numeric": "A column of numbers needs no conversion. ",
}
_LONGEST, _DEEPEST, _MOST_TERMS, _MOST_COLUMNS = 2000, 20, 200, 20


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def is_formula(covariates: object) -> bool:
    """Whether an option's value is a formula, rather than names."""
    return isinstance(covariates, str) and "~" in covariates


@lru_cache(maxsize=256)
def parse(covariates: str | tuple[str, ...]) -> Formula:
    """Read a formula such as ``"~ habitat + log(area)"``, or a list of names.

    Raises
    ------
    InputError
        Saying what cannot be read, and what to write instead.
    """
    if isinstance(covariates, str):
        return _Parser(covariates).formula()
    return Formula(tuple(Term((Variable.of_column(name),)) for name in covariates))


def respelt(formula: str, name_for: Callable[[str], str]) -> str:
    """The same formula with its columns under other names."""
    parser = _Parser(formula)
    parser.formula()
    for token in reversed(parser.names):
        name = name_for(plain_name(token.text))
        name = name if name.isidentifier() else f"`{name}`"
        formula = formula[: token.start] + name + formula[token.end :]
    return formula


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text.replace("−", "-")):
        kind = str(match.lastgroup)
        start = match.end() - len(match[0].lstrip())
        word = "^" if match[kind] == "**" else match[kind]
        tokens.append(_Token("text" if kind == "single" else kind, word, start, match.end()))
    return [*tokens, _Token("end", "", len(text), len(text))]


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Each once, as first written: ``a:b`` is ``b:a``."""
    first: dict[frozenset[Variable], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term.variables), term)
    return list(first.values())


def _interaction(terms: Iterable[Term]) -> Term:
    return Term(tuple(dict.fromkeys(each for term in terms for each in term.variables)))


class _Parser:
    """Recursive descent, with R's order of operators: ``^``, ``:``, ``*`` ``/``, ``+`` ``-``."""

    def __init__(self, text: str) -> None:
        self.text, self.position = text, 0
        if len(text) > _LONGEST:
            self.refuse(f"it is longer than {_LONGEST} characters. Shorten it.")
        self.tokens = _tokens(text)
        self.names: list[_Token] = []
        self.groups: list[Term] = []

    def formula(self) -> Formula:
        self.check_brackets()
        if not self.take("~"):
            self.refuse("it must begin with ~, as the option says what it acts on.")
        terms = self.sum()
        if self.next.kind != "end":
            self.unexpected()
        if any(term.variables[1:] and v.kind == "offset" for term in terms for v in term.variables):
            self.refuse("an offset cannot be part of an interaction. Add it with +.")
        terms = sorted((term for term in terms if term.variables), key=lambda t: len(t.variables))
        return Formula(tuple(terms), tuple(_distinct(self.groups)))

    # --- Tokens

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def advance(self) -> _Token:
        if self.next.kind == "end":
            self.unexpected()
        self.position += 1
        return self.tokens[self.position - 1]

    def take(self, *signs: str) -> str:
        """The next token, if it is one of these signs; or else nothing."""
        return self.advance().text if self.next.kind == "sign" and self.next.text in signs else ""

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            self.unexpected()

    def is_before(self, sign: str) -> bool:
        """Whether the next token is a name, and this sign follows it."""
        return self.next.kind == "name" and self.tokens[self.position + 1][:2] == ("sign", sign)

    def refuse(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) <= 120 else f"{self.text[:120]}..."
        raise InputError(f"Cannot use the formula {shown!r}: {cause}")

    def unexpected(self) -> NoReturn:
        token = self.next
        if token.kind == "end":
            self.refuse("it ends too soon. Complete it, or write ~ 1 for no covariates.")
        advice = {
            ".": "Name each column.",
            "|": "A random effect has brackets of its own: (1 | observer).",
            "%": "For b %in% a, write a:b.",
            "~": "Each rate has an option of its own, with one formula.",
            **dict.fromkeys("<>=!", "Make such a comparison a column of the table."),
        }.get(
            token.text,
            "Join terms with +, and put a name that holds punctuation between backticks: "
            "`Height (cm)`.",
        )
        self.refuse(
            f"{token.text[:40]!r} is out of place, at character {token.start + 1}. {advice}"
        )

    def check_brackets(self) -> None:
        depth = 0
        for token in self.tokens:
            if token.kind == "sign":
                depth += {"(": 1, ")": -1}.get(token.text, 0)
            if depth > _DEEPEST:
                self.refuse("it has too many brackets within brackets. Simplify it.")
        if depth:
            self.refuse(f"a bracket is not {'closed' if depth > 0 else 'opened'}.")

    # --- Terms. The intercept is the term of no variables.

    def sum(self, outermost: bool = True) -> list[Term]:
        terms: list[Term] = []
        sign = self.take("+", "-") or "+"
        while sign:
            if outermost and sign == "+" and self.is_at_group():
                self.group()
            elif sign == "+":
                terms = self.few([*terms, *self.product()])
            else:
                terms = self.without(terms, self.product())
            sign = self.take("+", "-")
        return terms

    def without(self, terms: list[Term], unwanted: list[Term]) -> list[Term]:
        if Term(()) in unwanted:
            self.refuse_no_intercept()
        gone = {frozenset(term.variables) for term in unwanted}
        kept = [term for term in terms if frozenset(term.variables) not in gone]
        if len(kept) == len(terms):
            self.refuse(
                f"{unwanted[0].label} is taken away, but is not among the terms before it. For a "
                "difference, write I(a - b); for a name with a hyphen, `a-b`."
            )
        return kept

    def refuse_no_intercept(self) -> NoReturn:
        self.refuse(
            "the intercept cannot be removed, as it is the model's own parameter for this rate. "
            "Leave out the 0 or - 1: a factor's levels are then measured against its first."
        )

    def product(self) -> list[Term]:
        terms = self.interaction()
        while sign := self.take("*", "/"):
            right = self.interaction()
            if sign == "*":
                terms = self.few([*terms, *right, *self.crossed(terms, right)])
            else:
                terms = self.few([*terms, *self.crossed([_interaction(terms)], right)])
        return terms

    def interaction(self) -> list[Term]:
        terms = self.power()
        while self.take(":"):
            terms = self.crossed(terms, self.power())
        return terms

    def power(self) -> list[Term]:
        terms = base = self.simple_terms()
        if self.take("^"):
            if len(base) < 2:
                self.refuse(
                    "outside I(), ^ crosses terms, as in (a + b)^2, and does not raise to a power. "
                    "For a curve, write poly(x, 2) or I(x^2)."
                )
            for _ in range(self.whole_number("the power after ^") - 1):
                terms = self.few([*terms, *self.crossed(terms, base)])
        return terms

    def crossed(self, left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
        return self.few(_interaction([a, b]) for a in left for b in right)

    def few(self, terms: Iterable[Term]) -> list[Term]:
        if len(terms := _distinct(terms)) > _MOST_TERMS:
            self.refuse(f"it has more than {_MOST_TERMS} terms. Use fewer interactions.")
        return terms

    def simple_terms(self) -> list[Term]:
        if self.is_at_group():
            self.refuse("a random effect can only be added, as in ~ wind + (1 | observer).")
        if self.take("("):
            terms = self.sum(outermost=False)
            self.expect(")")
            return terms
        if self.next.kind != "number":
            return [Term((self.variable(),))]
        number = self.advance().text
        if number == "0":
            self.refuse_no_intercept()
        if number != "1":
            self.refuse(
                f"the number {number} is no term. Put arithmetic inside I(), and the name of a "
                f"column between backticks: `{number}`."
            )
        return [Term(())]

    # --- Random effects

    def is_at_group(self) -> bool:
        """Whether a bracket opens here that holds a bar of its own."""
        depth = 0
        for token in self.tokens[self.position :]:
            sign = token.text if token.kind == "sign" else ""
            depth += {"(": 1, ")": -1}.get(sign, 0)
            if depth <= 0:
                return False
            if depth == 1 and sign in ("|", "||"):
                return True
        return False

    def group(self) -> None:
        self.expect("(")
        if self.advance()[:2] != ("number", "1") or not self.take("|", "||"):
            self.refuse(
                "slopes cannot vary at random. Write x + (1 | group) for one slope and a random "
                "level, or x * C(group) for a slope of its own in each group."
            )
        for term in self.product():
            if not term.variables or any(
                v.kind not in ("column", "factor") for v in term.variables
            ):
                self.refuse("the groups of a random effect must be a column: (1 | observer).")
            self.groups.append(Term(tuple(Variable.of_column(name) for name in term.columns)))
        self.expect(")")

    # --- Variables

    def variable(self) -> Variable:
        if not self.is_before("("):
            return Variable.of_column(self.column())
        function = plain_name(self.next.text)
        if function in FUNCTIONS:
            expression = self.of_columns(self.operand())
            return Variable("number", expression, written(expression))
        if function not in (*_FACTORS, *_SPLINES, "poly", "i", "scale", "offset"):
            self.refuse_function()
        self.position += 2
        if function in _FACTORS:
            variable = self.factor()
        elif function in (*_SPLINES, "poly"):
            variable = self.curve(function)
        else:
            expression = self.of_columns(self.arithmetic())
            label = f"{'I' if function == 'i' else function}({written(expression)})"
            variable = Variable("offset" if function == "offset" else "number", expression, label)
        self.close(function)
        return variable

    def close(self, function: str) -> None:
        if self.take(","):
            self.refuse(
                f"{function}() has more arguments than it takes. The forms are log(x), "
                'poly(x, 2), spline(x, 4) and C(habitat, "wood").'
            )
        self.expect(")")

    def column(self) -> str:
        if self.next.kind not in ("name", "ticked") or not plain_name(self.next.text):
            self.unexpected()
        self.names.append(self.advance())
        return plain_name(self.names[-1].text)

    def factor(self) -> Variable:
        if self.is_before("("):
            self.refuse('a factor is made from a column as it stands: C(habitat, "wood").')
        name, reference = self.column(), None
        if self.take(","):
            self.keyword("ref", "reference", "base")
            if self.is_before("(") or self.is_before("="):
                self.refuse('only the reference of a factor can be chosen: C(habitat, "wood").')
            reference = self.take("-")
            if self.next.kind == "sign":
                self.unexpected()
            reference += self.advance().text
        return Variable("factor", name, name, reference=reference)

    def curve(self, function: str) -> Variable:
        expression = self.of_columns(self.arithmetic())
        what = "degree" if function == "poly" else "number of columns"
        if not self.take(","):
            self.refuse(f"{function}() needs its {what}: {function}({written(expression)}, 3).")
        self.keyword("degree" if function == "poly" else "df")
        size = self.whole_number(f"the {what} of {function}()")
        label = f"{function}({written(expression)},{size})"
        return Variable("poly" if function == "poly" else "spline", expression, label, size)

    def keyword(self, *names: str) -> None:
        if self.is_before("=") and self.next.text in names:
            self.position += 2

    def whole_number(self, what: str) -> int:
        token = self.advance()
        if token.kind != "number" or float(token.text) not in range(1, _MOST_COLUMNS + 1):
            self.refuse(f"{what} must be a whole number from 1 to {_MOST_COLUMNS}.")
        return int(float(token.text))

    def refuse_function(self) -> NoReturn:
        name = self.next.text[:40]
        if plain_name(name) == "scale":
            self.refuse(
                "scale() cannot stand inside another function. Leave it out, as every term is "
                "standardised. For a square, write poly(x, 2)."
            )
        if plain_name(name) in (*_FACTORS, *_SPLINES, "poly", "offset"):
            self.refuse(f"{name}() cannot stand inside another function. Make it the outermost.")
        advice = _INSTEAD.get(plain_name(name), did_you_mean(name, _OFFERED))
        self.refuse(
            f"there is no function {name!r}. {advice}A formula is not run as code, and knows only "
            f"{', '.join(_OFFERED)}. Make anything else a column of the table. A name with "
            "brackets goes between backticks: `Height (cm)`."
        )

    # --- Arithmetic

    def of_columns(self, expression: Expression) -> Expression:
        if not columns_in(expression):
            self.refuse(f"{written(expression)} uses no column, and so is constant. Leave it out.")
        return expression

    def arithmetic(self) -> Expression:
        return self.chain(("+", "-"), lambda: self.chain(("*", "/"), self.signed))

    def chain(self, signs: tuple[str, ...], operand: Callable[[], Expression]) -> Expression:
        expression = operand()
        for _ in range(_DEEPEST):
            if not (sign := self.take(*signs)):
                return expression
            expression = Call(sign, (expression, operand()))
        self.refuse("its arithmetic is too long. Make the result a column of the table.")

    def signed(self, is_exponent: bool = False) -> Expression:
        is_negative = self.take("-")
        expression = self.operand()
        if not is_exponent and self.take("^"):
            expression = Call("^", (expression, self.signed(is_exponent=True)))
        return Call("negative", (expression,)) if is_negative else expression

    def operand(self) -> Expression:
        if self.next.kind == "number":
            return float(self.advance().text)
        function = "brackets"
        if self.is_before("("):
            if plain_name(self.next.text) not in (*FUNCTIONS, "i"):
                self.refuse_function()
            name = plain_name(self.advance().text)
            function = name if name in FUNCTIONS else function
        if self.take("("):
            inside = self.arithmetic()
            self.close(function)
            return Call(function, (inside,))
        if self.next[:2] == ("name", "pi"):
            self.advance()
            return math.pi
        return self.column()
