"""From models, or other packages' fits, to a table of several columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

from .._build.options import SummaryOptions
from .._errors import GmmsplitError, SpecificationError, listing, unknown_name
from .._estimation.registry import EstimatorName
from .._methods.registry import MethodName
from .._readers.registry import package_of, several_fits
from .._reports.base import ByName
from .._reports.grid import checked_digits
from .._reports.summary import Summary
from .._reports.table import RegressionTable
from .iv import IV
from .model import Model
from .summarize import labelled, listed


def table(
    models: Iterable[Any] | Mapping[str, Any],
    methods: MethodName | Sequence[MethodName] = "auto",
    *,
    params: Sequence[str] | Mapping[str, str] | None = None,
    controls: Sequence[str] | bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    headings: Sequence[str] | None = None,
    digits: int = 3,
    estimator: EstimatorName | None = None,
    alpha: float = 0.05,
    **options: Unpack[SummaryOptions],
) -> RegressionTable:
    """Set several models side by side, with estimates over standard errors and a row for each robust set.

    Below those come rows of Yes and No for fixed effects, and the observations, clusters and first-stage F.

    Parameters
    ----------
    models : list, or mapping from headings
        Models, summaries, or fits that `IV.from_fitted` can read. A summary keeps its own sets and level.
    methods : str or list of str, default "auto"
        The tests whose sets are shown. The default is the recommended one for each model.
    params : list of str, or mapping from labels, optional
        Parameters or functions of them, as in `GMM.summary`. A model that lacks one has an empty cell. The default is
        every parameter.
    controls : list of str or bool, default False
        The controls whose estimates are shown, or true for all but the dummies of fixed effects.
    groups : mapping, optional
        A label for each group of controls or effects, such as ``{"Demographics": ["age", "region*"]}``. Its row says
        whether a model has them: Yes, No or Some.
    labels : mapping, optional
        The text to print for the name of a parameter, control, effect, outcome, cluster or weight.
    headings : list of str, optional
        One for each column, above its number.
    digits : int, default 3
        The number of significant digits.
    estimator, alpha, **options
        As in `GMM.summary`.

    Returns
    -------
    RegressionTable

    Examples
    --------
    >>> import gmmsplit as gs
    >>> card = gs.datasets.load("card")
    >>> models = [gs.IV(f"lwage ~ exper + {more} + [educ ~ nearc4]", card) for more in ("1", "black + south")]
    >>> gs.table(models, labels={"educ": "Schooling"}, groups={"Background": ["black", "south"]}).to_frame()
                                          (1)             (2)
    Schooling                           0.262           0.223
    Schooling: standard error        (0.0343)        (0.0409)
    Schooling: 95% S set       [0.204, 0.345]  [0.154, 0.327]
    Background                             No             Yes
    Observations                        3,010           3,010
    First-stage F                        58.9            36.9
    """
    columns, headings = _columns(models, headings)
    checked_digits(digits)
    for name, given in (("labels", labels), ("groups", groups)):
        if not isinstance(given, Mapping | None):
            raise SpecificationError(f"{name} must be a mapping, such as {{'educ': ...}}, not {given!r}.")
    wanted = labelled(params)
    for label, expression in wanted.items():
        _check_is_reported(label, expression, columns)
    summaries = []
    for heading, column in zip(headings, columns, strict=True):
        try:
            if isinstance(column, Model):
                own = {label: each for label, each in wanted.items() if column._can_report(each)}
                column = column.summary(methods, params=own or None, estimator=estimator, alpha=alpha, **options)
        except GmmsplitError as error:
            raise type(error)(f"In column {heading}: {error}") from error
        summaries.append(column)
    return RegressionTable(
        tuple(headings),
        tuple(summaries),
        tuple(wanted or dict.fromkeys(name for each in summaries for name in each.params)),
        controls if isinstance(controls, bool) else tuple(listed(controls)),
        ByName((str(label), tuple(listed(members))) for label, members in (groups or {}).items()),
        ByName((str(name), str(label)) for name, label in (labels or {}).items()),
        digits,
    )


def _columns(models: Any, headings: Sequence[str] | None) -> tuple[list[Model | Summary], list[str]]:
    """Return a model or a summary for each column of the table, and the columns' headings."""
    if isinstance(models, Mapping):
        headings = list(models) if headings is None else headings
        models = list(models.values())
    models = several_fits(models) or (list(models) if isinstance(models, Iterable) else [models])
    if others := [
        type(each).__name__ for each in models if not (isinstance(each, Model | Summary) or package_of(each))
    ]:
        raise SpecificationError(
            f"table takes models, their summaries, or IV fits from other packages, but was given {listing(others, 3)}."
        )
    if not models:
        raise SpecificationError("table needs at least one model.")
    headings = [f"({j + 1})" for j in range(len(models))] if headings is None else headings
    if isinstance(headings, str) or len(headings) != len(models):
        raise SpecificationError(f"headings must be a list with one for each of the {len(models)} models.")
    return [IV.from_fitted(each) if package_of(each) else each for each in models], list(map(str, headings))


def _check_is_reported(label: str, expression: str, columns: list[Model | Summary]) -> None:
    """Refuse a parameter or an expression that no column can report."""
    if any(label in each.params if isinstance(each, Summary) else each._can_report(expression) for each in columns):
        return
    for model in (each for each in columns if isinstance(each, Model)):
        model._target(expression)  # This raises the error that says what is wrong with the expression.
    raise unknown_name("parameter", expression, dict.fromkeys(name for each in columns for name in each.params))
