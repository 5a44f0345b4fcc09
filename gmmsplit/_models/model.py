"""The questions that can be asked of any model."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from .. import _limits
from .._errors import DataError, NumericalError, SpecificationError, check_fraction, listing, unknown_name, warn
from .._estimation.gmm import Estimate, Estimator
from .._moments.residuals import LinearResiduals
from .._numerics.linalg import independent_columns
from .._numerics.parallel import Runner
from .._reports import notes
from .._reports.base import METHOD_LABELS, Provenance, aligned, by_name, provenance_rows, wrapped
from .._reports.results import Diagnostics, Fit, TestResult
from .._reports.sets import ConfidenceRegion, ConfidenceSet
from .._reports.summary import Summary, explain
from .._statistics.joint import JointTest
from .._subsets.procedure import Procedure
from .._summaries.source import MomentSource, Source
from .._types import Array
from .decide import decide
from .estimates import diagnose, fit_result
from .inputs import as_points, null_by_name
from .invert import Inversion
from .rows import Rows, Splitting


class Model:
    """The methods that `GMM` and `IV` share."""

    _ESTIMATORS: tuple[str, ...] = ("two-step", "iterated", "cue")

    _title: str
    _rows: Rows
    _splitting: Splitting
    _notes: list[str]
    _full: MomentSource
    """All the parameters, for estimation."""
    _source: Source
    """Without the strong parameters, for tests."""

    def _finish(self) -> None:
        """Check what only the assembled model shows."""
        source, names = self._full, self._full.space.names
        _limits.check_limit("moments", source.moments, _limits.MOMENTS, "Weak-identification tests need far fewer.")
        if source.moments < len(names):
            raise SpecificationError(
                f"There are fewer moments ({source.moments}, after dropping any that are redundant) than parameters "
                f"({len(names)}: {listing(names)}). Add instruments or moments, or fix some parameters."
            )
        if isinstance(source.residuals, LinearResiduals) and not source.space.bounded:
            _check_regressors(source, source.residuals)
        if self._splitting.explicit and source.first_stage is None:
            self._source.samples.halves(0)

    def _with_data(self, data: Any) -> "Model":
        """The same declaration on other data."""
        raise NotImplementedError

    def _stacked(self, columns: Mapping[str, Array]) -> Source | None:
        """A source over replications (columns are replications x rows), if the declaration allows one."""
        raise NotImplementedError

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the parameters that can be tested: all but the strong ones."""
        return self._source.space.names

    @property
    def provenance(self) -> Provenance:
        """The covariance, the split, the rows and moments in use, and what was dropped."""
        return self._provenance(True)

    def _provenance(self, with_split: bool) -> Provenance:
        if not with_split:
            return self._rows.provenance(None, self._source.moments, self._notes)
        caution = [self._splitting.caution] if self._splitting.caution else []
        remarks = [*self._notes, *caution, *self._source.samples.notes]
        return self._rows.provenance(self._splitting.description, self._source.moments, remarks)

    def __repr__(self) -> str:
        rows = [("Parameters", listing(self._full.space.names)), *provenance_rows(self.provenance)]
        return "\n".join([self._title, *aligned(rows), *wrapped(self._notes)])

    def _position(self, name: object) -> int:
        if str(name) in self._full.space.names and str(name) not in self.params:
            raise SpecificationError(
                f"{str(name)!r} is declared strong, so it is concentrated out of every test. Use fit() for its "
                "estimate and standard error, or remove it from strong=."
            )
        return self._source.space.position(name)

    def _procedure(
        self,
        tested: list[int],
        method: str,
        nuisance: str | None = None,
        alpha: float = 0.05,
        first_step_alpha: float | None = None,
        variant: str | None = None,
        small_sample: bool = False,
        source: Source | None = None,
    ) -> Procedure:
        test = JointTest(source or self._source, method, variant, small_sample)
        return Procedure.choose(test, tested, nuisance, alpha, first_step_alpha)

    @staticmethod
    def _remarks(procedure: Procedure, small_sample: bool) -> list[str]:
        if not procedure.size_is_guaranteed:
            warn(notes.PLUGIN)
        has_f = procedure.test.small_sample and procedure.test.pivotal and procedure.nuisance_rule != "conditional"
        return [notes.PLUGIN] * (not procedure.size_is_guaranteed) + [notes.NO_F_DISTRIBUTION] * (
            small_sample and not has_f
        )

    def test(
        self,
        null: Mapping[str, float],
        *,
        method: str,
        nuisance: str | None = None,
        alpha: float = 0.05,
        first_step_alpha: float | None = None,
        variant: str | None = None,
        small_sample: bool = False,
    ) -> TestResult:
        """Test that the parameters named in `null` take those values, whatever the others are.

        `method` is "s" (or "ar"), "k", "clr", "split" or "css". `nuisance` is how the other parameters are
        treated: "robins", "projection", "plugin" or "conditional"; the default is valid under any
        identification. `alpha` is the overall level, of which a Robins test spends `first_step_alpha`
        (by default a fifth) on its first step. `variant` gives a paper's own formula, and `small_sample`
        uses F critical values where they exist.
        """
        values = null_by_name(null, self.params)
        tested = [self._position(name) for name in values]
        point = np.concatenate(list(values.values()))
        if any(value.size != 1 for value in values.values()):
            raise SpecificationError("The null takes one number for each parameter. For many points, use statistic().")
        procedure = self._procedure(tested, method, nuisance, alpha, first_step_alpha, variant, small_sample)
        remarks = self._remarks(procedure, small_sample)
        return decide(procedure, by_name(values, point), remarks, lambda: self._provenance(procedure.test.uses_split))

    def statistic(self, points: Any, *, method: str, variant: str | None = None) -> Array:
        """The joint statistic at each row of an N x p array, whose columns follow `params`.

        A frame or mapping is matched by name. Where the statistic is undefined the result is NaN, with a warning.
        """
        procedure = self._procedure(list(range(len(self.params))), method, variant=variant)
        grid = as_points(points, self.params, self._position)
        if not len(grid):
            return np.empty(0)
        test, replication = procedure.test, np.broadcast_to(0, len(grid))
        by_split = [
            self._source.map(lambda batch: (test.evaluate(batch).statistic,), grid, replication, split)[0]
            for split in range(procedure.splits)
        ]
        statistic = by_split[0] if len(by_split) == 1 else np.quantile(by_split, 0.5, axis=0, method="higher")
        if (undefined := ~np.isfinite(statistic)).any():
            statistic[undefined] = np.nan
            warn(
                f"The statistic is undefined (NaN) at {undefined.sum()} of {len(grid)} points. {notes.UNDEFINED_CAUSES}"
            )
        return statistic

    @overload
    def confidence_set(self, name: str, *, method: str, **options: Any) -> ConfidenceSet: ...

    @overload
    def confidence_set(self, name: list[str] | tuple[str, str], *, method: str, **options: Any) -> ConfidenceRegion: ...

    def confidence_set(  # type: ignore[misc]
        self,
        name: Any,
        *,
        method: str,
        nuisance: str | None = None,
        alpha: float = 0.05,
        first_step_alpha: float | None = None,
        variant: str | None = None,
        small_sample: bool = False,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> ConfidenceSet | ConfidenceRegion:
        """The values that `test` does not reject, with coverage at least `1 - alpha`.

        `name` is a parameter, a list of two, or an expression in the parameters such as "1 / gamma". The
        other options are those of `test`. Work that takes over two seconds shows its `progress`.
        """
        names = [name] if isinstance(name, str) or not isinstance(name, Iterable) else list(name)
        if len(set(names)) != len(names) or len(names) not in (1, 2):
            raise SpecificationError(
                f"A confidence set is for one parameter or two different ones, not {listing(names) or 'none'}."
            )
        function, label = None, str(names[0])
        if len(names) == 1 and label not in self._full.space.names and not label.isidentifier():
            from .._inversion.functions import ParameterFunction

            for position in ParameterFunction.read(names[0], self._full.space).involved:
                self._position(self._full.space.names[position])
            function = ParameterFunction.read(names[0], self._source.space)
        tested = function.involved if function else [self._position(each) for each in names]
        procedure = self._procedure(tested, method, nuisance, alpha, first_step_alpha, variant, small_sample)
        remarks = self._remarks(procedure, small_sample)
        with Runner(
            n_jobs, progress, f"{METHOD_LABELS[procedure.test.method]} set for {listing(names)}", "points"
        ) as runner:
            inversion = Inversion(procedure, runner, remarks, lambda: self._provenance(procedure.test.uses_split))
            return inversion.of_pair() if len(names) == 2 else inversion.of_scalar(label, function)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._full)

    def _estimate(self, estimator: str) -> Estimate:
        return {"two-step": self._estimator.two_step, "iterated": self._estimator.iterated, "cue": self._estimator.cue}[
            estimator
        ]()

    def fit(self, estimator: str | None = None) -> Fit:
        """Estimate by "two-step", "iterated" or "cue"; for `IV` also "2sls", "liml" or "ussiv".

        The default is "two-step" for `GMM` and "2sls" for `IV`. A failure to converge raises `NumericalError`.
        """
        name = self._ESTIMATORS[0] if estimator is None else str(estimator).lower()
        if name not in self._ESTIMATORS:
            raise unknown_name("estimator", estimator, self._ESTIMATORS)
        with np.errstate(all="ignore"):
            estimate = self._estimate(name)
        return fit_result(name, estimate, self._full, self._provenance(name == "ussiv"))

    def diagnostics(self) -> Diagnostics:
        """How strongly the parameters are identified. The robust tests are valid whatever this shows."""
        return diagnose(self._source, self._estimator, self._provenance(False))

    def summary(
        self,
        methods: Sequence[str] | None = None,
        *,
        params: Sequence[str] | None = None,
        estimator: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Summary:
        """Estimates, Wald intervals and robust sets side by side, with diagnostics and caveats.

        `methods` defaults to all five for one parameter, and to s, k and split for more. `params` picks
        parameters, or functions of them. Other options go to `confidence_set`.
        """
        alpha = check_fraction("alpha", alpha)
        chosen = _listed(methods) or (
            ["s", "k", "clr", "split", "css"] if len(self.params) == 1 else ["s", "k", "split"]
        )
        if methods is None and self._source.first_stage is not None:
            chosen = [method for method in chosen if method != "css"]
        names = _listed(params) or list(self._full.space.names)
        remarks, sets = [], []
        for method in chosen:
            for name in names:
                if name in self._full.space.names and name not in self.params:
                    continue
                try:
                    sets.append(self.confidence_set(name, method=method, alpha=alpha, **options))
                except (DataError, NumericalError) as error:
                    if methods is not None:
                        raise
                    remarks.append(f"There is no {METHOD_LABELS[method]} set. {error}")
        fit, diagnostics = None, None
        try:
            fit = self.fit(estimator)
            diagnostics = self.diagnostics()
        except NumericalError as error:
            remarks.append(f"There {'are no diagnostics' if fit else 'is no estimate'}. {error}")
        provenance = self._provenance(any(result.provenance.split for result in [*sets, *([fit] if fit else [])]))
        remarks = [*explain(sets, fit, alpha), *(fit.notes if fit else ()), *remarks, *provenance.notes]
        return Summary(
            self._title, tuple(names), alpha, fit, tuple(sets), diagnostics, provenance, tuple(dict.fromkeys(remarks))
        )


def _listed(names: Sequence[str] | None) -> list[str]:
    return [] if names is None else list(dict.fromkeys([names] if isinstance(names, str) else names))


def _check_regressors(source: MomentSource, residuals: LinearResiduals) -> None:
    """A search without bounds takes its scale from the regressors and the outcome, so they must be independent."""
    assert source.geometry is not None
    weights = source.samples.design.weights
    sizes = np.sqrt(np.sum(residuals.columns[0] ** 2 * (1 if weights is None else weights), axis=(1, 2)))
    # The outcome goes last, so that a collinear regressor is not blamed on it.
    independent = independent_columns(np.roll(source.geometry.root[0], -1, axis=1), np.roll(sizes, -1), 1e-11)
    if not independent[:-1].all():
        raise SpecificationError(
            f"Not identified: {listing(np.array(source.space.names)[~independent[:-1]])}. Its regressor is "
            "collinear with the other regressors or the controls; remove one of them."
        )
    if not independent[-1]:
        raise DataError("The regressors and controls fit the outcome exactly, so there is nothing to test.")
