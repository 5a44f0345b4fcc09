"""From a dynamic panel's estimator to its fit and its diagnostics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._design.panel_transforms import Equations
from .._errors import DataError, NumericalError
from .._estimation.panel import PanelEstimate, PanelEstimator
from .._estimation.registry import PANEL_ESTIMATORS, find_estimator
from .._notes import detail
from .._reports.base import ByName, ByOrder, Deferred, Provenance, by_name
from .._reports.notes import applicable, second_order_correlation
from .._reports.results import Diagnostics, Fit, JTest
from .._search.invertible import check_invertible, is_invertible
from .._sources.source import Source
from .rows import Rows

# Arellano and Bond's tests look for serial correlation of these orders in the differenced errors.
_ORDERS = (1, 2)
# This is the two-sided 5% critical value of a standard normal statistic.
_FIVE_PERCENT = 1.96


@dataclass(frozen=True, eq=False)
class PanelResults:
    """A dynamic panel's estimator, with what is needed to report its fit and its diagnostics."""

    estimator: PanelEstimator
    names: tuple[str, ...]
    """The names of the estimator's regressors."""
    source: Source
    """The same moments with the exogenous regressors partialled out, as the tests use them."""
    rows: Rows
    changes: Equations
    """The first differences of the rows in use."""

    def _estimate(self, estimator: object) -> PanelEstimate:
        if not find_estimator(estimator, PANEL_ESTIMATORS).keeps_first_step:
            return self.estimator.one_step
        try:
            check_invertible(self.source)
            self.estimator.check_weights(self.source.how_to_cut)
        except DataError as error:
            raise DataError(f"{error} The one-step estimate needs no inverse.") from None
        return self.estimator.two_step

    def _j_test(self) -> JTest | None:
        if not (is_invertible(self.source) and self.estimator.has_weights):
            return None
        df = self.source.moments - len(self.source.space)
        statistic = self.estimator.hansen_j
        return JTest(statistic, float(special.chdtrc(df, statistic)) if df else np.nan, df)

    def fit(self, estimator: object, declared: Sequence[str], provenance: Provenance, small_sample: bool) -> Fit:
        """Return the fit. With `small_sample`, Wald intervals use the t distribution, and nothing else changes."""
        choice = find_estimator(estimator, PANEL_ESTIMATORS)
        estimate = self._estimate(estimator)
        if (np.diag(estimate.covariance) < 0).any():
            raise NumericalError("Windmeijer's correction gives a negative variance here. Use the one-step estimate.")
        errors = np.sqrt(np.diag(estimate.covariance))
        own = [self.names.index(name) for name in declared]
        effects = [
            row
            for row in zip(self.names, estimate.params.tolist(), errors.tolist(), strict=True)
            if row[0] not in declared
        ]
        covariance = estimate.covariance[np.ix_(own, own)]
        method = "standard errors have Windmeijer's correction" if choice.keeps_first_step else "J is the two-step one"
        j_test = self._j_test()
        notes = [detail(f"The first step has Arellano and Bond's weights{f', and {method}' if j_test else ''}.")]
        return Fit(
            estimator=choice.name,
            params=by_name(declared, estimate.params[own]),
            std_errors=by_name(declared, errors[own]),
            covariance=ByName((name, by_name(declared, row)) for name, row in zip(declared, covariance, strict=True)),
            j_test=j_test,
            on_bound=(),
            provenance=provenance,
            notes=(*notes, *self._without_j(j_test)),
            dof=self.source.covariance().degrees_of_freedom if small_sample else None,
            _controls=Deferred(effects.copy),
        )

    def _without_j(self, j_test: JTest | None) -> list[str]:
        note = f"There is no J test, since the moments' covariance is singular. {self.source.how_to_cut}".rstrip()
        return [] if j_test else [note]

    def with_tests(self, found: Diagnostics, estimator: object) -> Diagnostics:
        """Return the diagnostics with Hansen's J, the serial correlation tests, and counts of instruments and units."""
        j_test = self._j_test()
        estimate = self._estimate(estimator or PANEL_ESTIMATORS[j_test is None].name)
        serial = {order: self._serial_correlation(estimate, order) for order in _ORDERS}
        notes = self._without_j(j_test)
        notes += applicable({second_order_correlation(serial[2]): abs(serial[2]) > _FIVE_PERCENT})
        if undefined := [f"AR({order})" for order, z in serial.items() if np.isnan(z)]:
            notes.append(
                f"There is no {' or '.join(undefined)} test: no unit has differences so far apart, or the statistic's "
                "variance is not positive."
            )
        assert self.rows.index.entity is not None
        return replace(
            found,
            notes=(*notes, *found.notes),
            serial_correlation=ByOrder(serial.items()),
            j_test=j_test,
            instruments=self.estimator.instruments.shape[1],
            units=len(np.unique(self.rows.index.entity)),
        )

    def _serial_correlation(self, estimate: PanelEstimate, order: int) -> float:
        """Return Arellano and Bond's z statistic for differenced errors that are `order` periods apart."""
        rows = self.changes.rows
        everything = self.rows.everything
        place = np.full(len(everything) + 1, -1)  # The extra last entry stands for a row that does not exist.
        place[rows] = np.arange(len(rows))
        earlier = place[everything.source(order)[rows]]
        pairs = np.flatnonzero(earlier >= 0)
        # A unit's last row has no forward orthogonal deviation, and so is not among the rows in use. Its cluster is
        # read from the row before it.
        anchors = np.where(np.isin(rows[pairs], self.rows.used), rows[pairs], everything.source(1)[rows[pairs]])
        clusters = self.rows.index.clusters[0][np.searchsorted(self.rows.used, anchors)]
        matrix = self.changes.matrix
        return self.estimator.serial_correlation(estimate, matrix[pairs], matrix[earlier[pairs]], clusters)
