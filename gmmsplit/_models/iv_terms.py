"""What a formula's terms amount to on some rows, checked before their matrices are built."""

import math
import warnings
from functools import cache
from typing import Any

import numpy as np

from .. import _limits
from .._declaration import formula as formulas
from .._declaration.formula import Formula
from .._declaration.terms import Expansion, Term, factors_of
from .._errors import listing
from .._types import Array

_FOR_EFFECTS = "Use absorb= for fixed effects."


class Factors:
    """The values of a formula's factors on a frame's rows."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self.values = cache(self._evaluate)

    def _evaluate(self, factor: str) -> Any:
        """Categories as a pandas Categorical, and numbers as they come; None if that fails."""
        import pandas as pd

        if (name := factor.strip("`")) in self._frame:
            return self._frame[name].array if hasattr(self._frame[name], "cat") else self._frame[name].to_numpy()
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        def categories(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
            found = pd.Categorical(getattr(data, "__wrapped__", data))
            return found if levels is None else found.set_categories(levels)

        names = {**TRANSFORMS, **formulas.context(), "C": categories, **dict(self._frame.items())}
        names["Q"] = self._frame.__getitem__
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                values = stateful_eval(factor.removeprefix("{").removesuffix("}"), names, {}, {}, None)
                values = getattr(values, "__wrapped__", values)
                return pd.Categorical(values) if getattr(values, "dtype", np.dtype(float)).kind in "OU" else values
        except Exception:  # formulaic reports it, when it builds the matrix
            return None

    def levels(self, factor: str) -> int | None:
        values = self.values(factor)
        return len(values.categories) if hasattr(values, "categories") else None

    def is_discrete(self, factor: str) -> bool:
        values = self.values(factor)
        return self.levels(factor) is not None or (np.ndim(values) == 1 and len(np.unique(values)) <= 2)

    def least_columns(self, term: Term) -> int:
        """A category may lose its first level."""
        return math.prod(max((self.levels(factor) or 2) - 1, 1) for factor in term)


def factors_that_can_lose_rows(formula: Formula) -> list[str]:
    """Those that are more than a column, or a column's categories."""
    return [factor for factor in factors_of(formula.right_side) if not _is_plain(factor)]


def _is_plain(factor: str) -> bool:
    return formulas.plain_terms(factor.removeprefix("C(").removesuffix(")")) is not None


def missing_categories(formula: Formula, frame: Any) -> Array:
    """The rows that a factor, such as a `pd.cut`, puts in no category. Their dummies would be the base level's."""
    factors, missing = Factors(frame), np.zeros(len(frame), dtype=bool)
    for factor in factors_that_can_lose_rows(formula):
        if factors.levels(factor) is not None and len(factors.values(factor)) == len(frame):
            missing |= factors.values(factor).codes < 0
    return missing


class IndexTerms:
    """The terms of an index of `controls=`. Those that are made of categories alone can be absorbed."""

    def __init__(self, formula: Formula, frame: Any) -> None:
        factors = Factors(frame)
        expansion = Expansion(formula.controls, factors.is_discrete, formula.label, True)
        # A category with contrasts of its own may have fewer columns than levels.
        absorbed = [term for term in expansion.terms if all(_is_plain(each) and factors.levels(each) for each in term)]
        others = [term for term in expansion.terms if term not in absorbed]
        remedy = "Terms that are plain categories, or their interactions, do not count."
        _limits.check_limit("controls", sum(map(factors.least_columns, others)), _limits.INDEX_TERMS, remedy)
        self.text, self.width = expansion.text, sum(map(factors.least_columns, expansion.terms))
        self.beside_categories = expansion.text_of(others, True) if absorbed else self.text
        self.categories = [
            {formula.label(each): factors.values(each) for each in expansion.factors(term)} for term in absorbed
        ]


class CheckedTerms:
    """The three parts of the right side, as text for formulaic, once their operators and sizes have passed."""

    def __init__(self, formula: Formula, frame: Any) -> None:
        self._formula, self._columns, factors = formula, list(frame), Factors(frame)

        def expand(part: str, what: str, limit: int, remedy: str, removes_intercept: bool = True) -> Expansion:
            expansion = Expansion(part, factors.is_discrete, formula.label, removes_intercept)
            for factor in factors_of(part):
                label = f"categories of {formula.label(factor)!r}"
                _limits.check_limit(label, factors.levels(factor) or 0, _limits.CONTROLS, _FOR_EFFECTS)
            _limits.check_limit(what, sum(map(factors.least_columns, expansion.terms)), limit, remedy)
            return expansion

        # Beside a regressor that is a number, "- 1" could only be arithmetic.
        has_categories = any(map(factors.levels, factors_of(formula.endogenous)))
        self.controls = expand(formula.controls, "controls", _limits.CONTROLS, _FOR_EFFECTS)
        self.endogenous = expand(formula.endogenous, "parameters", _limits.PARAMETERS, "Use fewer.", has_categories)
        self.instruments = expand(formula.instruments, "instruments", _limits.MOMENTS, "Use fewer.")

    def exogeneity_problem(self, known: list[str]) -> str | None:
        """Whether a control or an instrument holds all that an endogenous term is made of."""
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
        """Its columns, each with its lag."""
        found = set()
        for factor in term:
            for name in [factor] if factor in self._columns else formulas.variables(factor, self._columns):
                shift = self._formula.shifts.get(name)
                found |= {(name, 0)} if shift is None else formulas.shifted_columns(shift, known)
        return found
