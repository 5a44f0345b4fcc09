"""The leave-out score test, for many instruments and for effects that differ across them.

    JLM = T' V^-1 T,   chi-squared with p degrees of freedom,

where `T = x'Ae` is the score, A is the operator of `_leave_out/operator.py`, and `_leave_out/score.py` gives V. No
cluster helps to predict its own regressors, so T has mean zero at the value that 2SLS estimates, however many and weak
the instruments are. The idea of its variance is Yap's, and the form of that is ours.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial

from .._distributions.references import ChiSquare, Fixed, ScaledF
from .._errors import DataError
from .._leave_out.requirements import check_leaving_out
from .._notes import detail
from .._numerics.linalg import squared_norm
from .._sources.source import Batch, Source
from .._types import Array, Interval
from .base import Capabilities, Evaluation, JointTest
from .polynomial_sets import PolynomialLine

_ALWAYS_ROBUST = "This test allows for heteroskedasticity, whatever the model's covariance is."


class LeaveOutTest(JointTest):
    name = "jlm"
    label = "Leave-out score"
    capabilities = Capabilities(uses_covariance=False)
    uses_operator = True

    def __init__(self, source: Source) -> None:
        # These modules import SciPy's sparse graphs, which other tests do not need.
        from .._leave_out import score
        from .._leave_out.design import leave_out_design

        check_leaving_out(source, "The leave-out score test")
        self._model = source
        self._design = leave_out_design(source)
        self._design.check_diagonal()
        if self._design.instruments < len(source.space):
            raise DataError(
                f"Only {self._design.instruments} of the instruments vary in more than one {self._design.unit}, which "
                f"is too few for {len(source.space)} parameters. Use coarser instruments."
            )
        remarks = self._design.details() + ([_ALWAYS_ROBUST] if source.kronecker else [])
        self.remark = detail(" ".join(remarks)) if remarks else None
        self._sums = score.linear_sums(source) if score.is_linear(source) else None
        if self._sums is not None:
            # A search takes its starts from the source's estimates. With these instruments they all are FEJIV.
            instruments = self._sums.instruments
            source = source.store.get(LeaveOutTest, lambda: self._model.with_instruments(instruments, False))
        super().__init__(source)

    def fixed_reference(self, split: int) -> Fixed:
        size = len(self.in_order)
        covariance = self._model.covariance()
        if not covariance.small_sample:
            return ChiSquare(size)
        return ScaledF(size, covariance.degrees_of_freedom, size, covariance.degrees_of_freedom)

    def evaluate(self, batch: Batch) -> Evaluation:
        from .._leave_out.score import parts_by_rows

        if self._sums is None:
            parts = parts_by_rows(self._model, batch.points, batch.replication)
        else:
            parts = self._sums.parts(self._sums.t_of(batch.points, batch.replication), batch.replication)
        score = parts.standardized()
        return Evaluation(squared_norm(score), score, self.fixed_reference(batch.split))

    def exact_intervals(self, alpha: float) -> list[Interval] | None:
        """With one regressor, T is linear and V is the larger of two quadratics, so three points give them all."""
        if self._sums is None or len(self.in_order) > 1:
            return None
        nodes = np.array([-1.0, 0.0, 1.0])
        parts = self._sums.parts(nodes[:, None], np.zeros(len(nodes), dtype=int))
        if not parts.by_pair.max() > 0:
            return None  # The scan then reports that the statistic is undefined.
        critical = self.fixed_reference(0).critical_value(alpha)
        sides = [
            polynomial.polyfit(nodes, parts.total[:, 0] ** 2 - critical * variance[:, 0, 0], 2)
            for variance in (parts.unfloored, parts.by_pair)
        ]

        def is_accepted(t: Array) -> Array:
            return np.asarray(np.minimum(*(polynomial.polyval(t, side) for side in sides)) <= 0)

        line = PolynomialLine(self._sums.centre[0, 0], 1 / self._sums.to_t[0, 0, 0], self.source.space)
        return line.where(is_accepted, sides)

    def cautions(self, first_step: Callable[[], Batch]) -> list[str]:
        return self._design.cautions() + self._design.diagonal_cautions()
