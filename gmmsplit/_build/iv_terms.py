"""The terms of a formula on given rows, which are expanded and checked before their matrices are built."""

import math

import numpy as np

from .. import _limits
from .._declaration import formula as formulas
from .._declaration.factors import Factors
from .._declaration.formula import Formula
from .._declaration.terms import Expansion, Term, factors_of
from .._errors import listing
from .._types import Array

_FOR_EFFECTS = "Use absorb= for fixed effects."
# With more instruments than this for each row, nearly all of them would be columns of zeros.
_COLUMNS_FOR_A_ROW = 10


def least_columns(factors: Factors, terms: list[Term]) -> int:
    """Return a lower bound on the number of columns that these terms need."""
    return sum(math.prod(map(factors.least_width, term)) for term in terms)


def factors_that_can_lose_rows(formula: Formula) -> list[str]:
    """Return the factors that could leave a row without a category: all but plain columns and `C(column)`."""
    return [factor for factor in factors_of(formula.right_side) if not _is_plain(factor)]


def _is_plain(factor: str) -> bool:
    return formulas.plain_terms(factor.removeprefix("C(").removesuffix(")")) is not None


def missing_categories(formula: Formula, factors: Factors) -> Array:
    """Return a mask of the rows that a factor, such as a `pd.cut`, puts in no category.

    Such rows must be dropped, because their dummies would be those of the base level.
    """
    missing = np.zeros(len(factors.frame), dtype=bool)
    for factor in factors_that_can_lose_rows(formula):
        if (found := factors.categories(factor)) is not None:
            missing |= found.codes < 0
    return missing


class IndexTerms:
    """The terms of an index of `controls=`. A term that consists only of categories can be absorbed."""

    def __init__(self, formula: Formula, factors: Factors) -> None:
        expansion = Expansion(formula.controls, factors.is_discrete, formula.label, True)
        # A category with contrasts of its own may have fewer columns than levels.
        absorbed = [term for term in expansion.terms if all(_is_plain(each) and factors.levels(each) for each in term)]
        others = [term for term in expansion.terms if term not in absorbed]
        remedy = "Terms that are plain categories, or their interactions, do not count."
        _limits.check_limit("controls", least_columns(factors, others), _limits.INDEX_TERMS, remedy)
        self.text = expansion.text
        self.width = least_columns(factors, expansion.terms)
        self.beside_categories = expansion.text_of(others, True) if absorbed else self.text
        self.categories = [
            {formula.label(each): factors.categories(each) for each in expansion.factors(term)} for term in absorbed
        ]


class CheckedTerms:
    """The formula's controls, endogenous regressors and instruments, each expanded into text for formulaic.

    Building this object checks their operators and their numbers of columns.
    """

    def __init__(self, formula: Formula, endogenous: Factors, exogenous: Factors) -> None:
        self._formula = formula
        self._columns = list(endogenous.frame)

        def expand(
            factors: Factors, part: str, what: str, limit: int, remedy: str, removes_intercept: bool = True
        ) -> Expansion:
            expansion = Expansion(part, factors.is_discrete, formula.label, removes_intercept)
            for factor in factors_of(part):
                label = f"categories of {formula.label(factor)!r}"
                _limits.check_limit(label, factors.levels(factor) or 0, _limits.CONTROLS, _FOR_EFFECTS)
            _limits.check_limit(what, least_columns(factors, expansion.terms), limit, remedy)
            return expansion

        # Among endogenous regressors that are all numeric, "- 1" could only be meant as arithmetic, and not as removing
        # the intercept.
        has_categories = any(map(endogenous.levels, factors_of(formula.endogenous)))
        self.controls = expand(exogenous, formula.controls, "controls", _limits.CONTROLS, _FOR_EFFECTS)
        self.endogenous = expand(
            endogenous, formula.endogenous, "parameters", _limits.PARAMETERS, "Use fewer.", has_categories
        )
        # Categories stay sparse, so the lower limit counts only the columns that one row can fill.
        self.instruments = Expansion(formula.instruments, exogenous.is_discrete, formula.label, True)
        self.least_instruments = least_columns(exogenous, self.instruments.terms)
        numeric = [frozenset(each for each in term if not exogenous.levels(each)) for term in self.instruments.terms]
        _limits.check_limit("instruments", least_columns(exogenous, numeric), _limits.MOMENTS, "Use fewer.")
        most = int(np.clip(_COLUMNS_FOR_A_ROW * len(endogenous.frame), _limits.MOMENTS, _limits.CATEGORY_INSTRUMENTS))
        remedy = "If most combinations of some categories never occur, number those that do in one column."
        _limits.check_limit("instruments", self.least_instruments, most, remedy)

    def exogenous_columns(self, known: list[str]) -> list[str]:
        terms = [*self.controls.terms, *self.instruments.terms]
        return sorted({name for term in terms for name, _ in self._inputs(term, known)})

    def lagged_outcomes(self, known: list[str]) -> tuple[str, ...]:
        """Return the controls and instruments that read the outcome or an endogenous regressor in another period."""
        if not self._formula.shifts:
            return ()
        terms = [frozenset(factors_of(self._formula.outcome)), *self.endogenous.terms]
        endogenous = {each for term in terms for each in self._inputs(term, known)}
        return tuple(
            self._formula.label(":".join(sorted(term)))
            for term in [*self.controls.terms, *self.instruments.terms]
            if any(name == own and lag != other for name, lag in self._inputs(term, known) for own, other in endogenous)
        )

    def exogeneity_problem(self, known: list[str]) -> str | None:
        """Return a warning if a control or an instrument uses all the columns of some endogenous term."""
        exogenous = [*self.controls.terms, *self.instruments.terms]
        inputs = {term: self._inputs(term, known) for term in [*exogenous, *self.endogenous.terms]}
        sources = [inputs[term] for term in self.endogenous.terms if term not in exogenous and inputs[term]]
        built = [term for term in exogenous if any(source <= inputs[term] for source in sources)]
        if not built:
            return None
        return (
            f"These terms are built from an endogenous regressor, but are taken as exogenous: "
            f"{listing(self._formula.label(':'.join(sorted(term))) for term in built)}. Unless that is meant, list "
            "them with the endogenous regressors, and add instruments for them."
        )

    def _inputs(self, term: Term, known: list[str]) -> set[tuple[str, int]]:
        """Return the columns that a term uses, each with its lag."""
        found = set()
        for factor in term:
            for name in [factor] if factor in self._columns else formulas.variables(factor, self._columns):
                shift = self._formula.shifts.get(name)
                found |= {(self._formula.column(name), 0)} if shift is None else formulas.shifted_columns(shift, known)
        return found
