"""The terms that the operators of a formula produce, found before any matrix is built.

In a formula `-` removes a term, `*` and `^` make interactions, and `/` nests. Someone who meant arithmetic would
silently get another model. So an operator is refused if it changes nothing, or if its meaning in a formula cannot be
what was intended.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NoReturn

from .. import _limits
from .._errors import SpecificationError

QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
Term = frozenset[str]
"""A term of a formula, as the set of its factors. The intercept has no factors."""

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_TOKEN = re.compile(rf"\*\*|%in%|{_NUMBER}|{QUOTED}|[\w.]*\w|\S")
_OPERATORS = {"+", "-", "*", "/", ":", "**", "%in%", "(", ")"}
# The formulaic package multiplies a power out before it removes repeats, which takes about a second for this number of
# products. A part with a larger power is handed to it as a plain sum of terms.
_MOST_PRODUCTS = 100_000
_NO_SQUARE = "x^2 and x*x are interactions of x with itself, which give just x, unlike I(x**2)"


@dataclass(frozen=True)
class Token:
    """An operator, a number or a factor, with its place in the formula's text."""

    text: str
    start: int
    stop: int

    @property
    def is_number(self) -> bool:
        return re.fullmatch(_NUMBER, self.text) is not None

    @property
    def is_factor(self) -> bool:
        return not self.is_number and (len(self.text) > 1 or self.text.isidentifier()) and self.text not in _OPERATORS


def tokens(text: str) -> list[Token]:
    """Split the text into operators, numbers and factors. A call, or code in braces, is one factor."""
    found: list[Token] = []
    depth = 0
    for match in _TOKEN.finditer(text):
        mark = match[0]
        follows = bool(found) and found[-1].is_factor
        if depth or (follows and (mark in "([" or (mark[0] == "." and found[-1].stop == match.start()))):
            found[-1] = Token(text[found[-1].start : match.end()], found[-1].start, match.end())
            depth += (mark in ("(", "[", "{")) - (mark in (")", "]", "}"))
        else:
            found.append(Token(mark, *match.span()))
            depth = int(mark == "{")
    return found


def factors_of(part: str) -> list[str]:
    return list(dict.fromkeys(token.text for token in tokens(part) if token.is_factor))


class Expansion:
    """The terms of one part of a formula, with its operators expanded and checked.

    `is_discrete` says whether a factor is a category or a dummy, for which nesting makes sense and a square does not.
    `label` gives text as the user wrote it. With `removes_intercept`, a `- 1` may stand at the top level.
    """

    def __init__(
        self, part: str, is_discrete: Callable[[str], bool], label: Callable[[str], str], removes_intercept: bool
    ) -> None:
        self._part = part
        self._tokens = tokens(part)
        self._position = 0
        self._is_discrete = is_discrete
        self._label = label
        self._removes_intercept = removes_intercept
        self._is_costly = False
        self._intercept: bool | None = None
        self.terms = [term for term in self._sum(top=True) if term]
        if self._position < len(self._tokens):
            self._refuse(0, f"{self._next!r} is not an operator on terms", len(self._tokens))

    @property
    def text(self) -> str:
        """The part's text for formulaic, with the terms written out if formulaic would be slow to expand them."""
        return self.text_of(self.terms, self._intercept) if self._is_costly else self._part

    def factors(self, term: Term) -> list[str]:
        """Return a term's factors as they were written, and in the order in which they first appear."""
        return list({_normalized(each): each for each in factors_of(self._part) if _normalized(each) in term}.values())

    def text_of(self, terms: list[Term], intercept: bool | None) -> str:
        constant = [] if intercept is None else [str(int(intercept))]
        return " + ".join([*constant, *(":".join(self.factors(term)) for term in terms)])

    @property
    def _next(self) -> str:
        return self._tokens[self._position].text if self._position < len(self._tokens) else ""

    def _take(self) -> str:
        text = self._next
        self._position += 1
        return text

    def _refuse(self, first: int, problem: str, stop: int | None = None) -> NoReturn:
        """Raise an error that quotes the tokens from `first` to `stop`, or to the current one, and suggests I()."""
        span = self._tokens[first : stop or self._position] or self._tokens[-1:]
        written = self._label(re.sub(r"^[01] \+ ", "", self._part[span[0].start : span[-1].stop]))
        raise SpecificationError(
            f"In a formula, {written!r} is not arithmetic: {problem}. For arithmetic, write I({written})."
        )

    def _sum(self, top: bool = False) -> list[Term]:
        terms: dict[Term, None] = {}
        previous = self._position
        opening = previous
        while True:
            # An error quotes the whole group in parentheses, or at the top level the two sides of a minus sign.
            first = previous if top else opening
            negative = False
            if top and self._next == "+" and self._position > 1:
                first = self._position + 1
            while self._next in ("+", "-"):
                negative ^= self._take() == "-"
            start = self._position
            operand = self._product()
            if self._position == start + 1 and self._tokens[start].is_number:
                number = self._tokens[start].text
                if number not in ("0", "1") or (negative and not (top and self._removes_intercept)):
                    self._refuse(
                        previous if top else first,
                        "a number can only add the intercept (1) or remove it from the controls",
                    )
                if top:
                    self._intercept = (number == "1") != negative
                terms = {frozenset(): None} | terms if number == "1" and not negative else terms
            elif not negative:
                terms |= dict.fromkeys(operand)
            elif all(term in terms for term in operand if term):
                terms = {term: None for term in terms if term not in operand}
            else:
                self._refuse(first, "a minus sign removes a term, and that term is not there")
            _check_count(len(terms))
            if self._next not in ("+", "-"):
                return list(terms)
            previous = start

    def _product(self) -> list[Term]:
        first = self._position
        terms = self._interaction()
        while self._next in ("*", "/", "%in%"):
            operator = self._take()
            other = self._interaction()
            if terms == [frozenset()] or other == [frozenset()]:
                self._refuse(first, f"{operator} combines terms, and a number is not one")
            if operator == "*":
                terms = _distinct([*terms, *other, *self._crossed(first, terms, other)])
                continue
            outer, inner = (terms, other) if operator == "/" else (other, terms)
            if operator == "/" and not any(self._is_discrete(factor) for term in outer for factor in term):
                self._refuse(first, "a / b nests b within the categories of a, and would give a + a:b")
            terms = _distinct([*outer, *self._crossed(first, [frozenset().union(*outer)], inner)])
        return terms

    def _interaction(self) -> list[Term]:
        first = self._position
        terms = self._power()
        while self._next == ":":
            self._take()
            terms = self._crossed(first, terms, self._power())
        return terms

    def _crossed(self, first: int, left: list[Term], right: list[Term]) -> list[Term]:
        """Return the interactions of two lists of terms, and refuse one that was probably meant as a square."""
        shared = frozenset().union(*left) & frozenset().union(*right)
        squares_one = min(len(left), len(right)) == 1 and not all(map(self._is_discrete, shared))
        if shared and (squares_one or (left == right and len(left) == 1)):
            self._refuse(first, _NO_SQUARE)
        return _distinct(one | other for one in left for other in right)

    def _power(self) -> list[Term]:
        first = self._position
        base = self._atom()
        while self._next == "**":
            self._take()
            start = self._position
            while self._next in ("+", "-"):
                self._take()
            self._atom()
            exponent = "".join(token.text for token in self._tokens[start : self._position]).strip("()")
            if not exponent.isdecimal() or not int(exponent):
                self._refuse(first, "a power gives interactions up to a whole order")
            terms = base
            for _ in range(int(exponent) - 1):
                if len(more := _distinct(one | other for one in terms for other in base)) == len(terms):
                    break
                terms = more
            if int(exponent) > 1 and len(terms) == len(base):
                self._refuse(first, _NO_SQUARE)
            self._is_costly |= len(base) ** min(int(exponent), 20) > _MOST_PRODUCTS
            base = terms
        return base

    def _atom(self) -> list[Term]:
        if self._next == "(":
            opening = self._position
            self._take()
            terms = self._sum()
            if self._take() != ")":
                self._refuse(opening, "only + - * / : and ^ are operators on terms", len(self._tokens))
            return terms
        token = self._tokens[self._position] if self._next else None
        if token is None or not (token.is_number or token.is_factor):
            place = "at its end" if token is None else f"before {self._label(self._part[token.start :])!r}"
            raise SpecificationError(f"The formula lacks a term {place}. Name every variable; '.' is not supported.")
        self._take()
        # A number only scales the term that it is part of.
        return [frozenset() if token.is_number else frozenset([_normalized(token.text)])]


def _normalized(factor: str) -> str:
    return factor.strip("`") if re.fullmatch(r"`[^\W\d]\w*`", factor) else factor


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[Term, None] = {}
    for term in terms:
        found[term] = None
        _check_count(len(found))
    return list(found)


def _check_count(count: int) -> None:
    _limits.check_limit("terms in a formula", count - 1, _limits.CONTROLS, "Use fewer interactions.")
