"""The questions that can be asked of any model."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, TypeVar, Unpack, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DataError, GmmsplitWarning, NumericalError, SpecificationError, check_fraction, listing, warn
from .._estimation.gmm import Estimate, Estimator
from .._estimation.registry import GMM_ESTIMATORS, EstimatorChoice, EstimatorName, find_estimator
from .._methods.base import TwoStepTest
from .._methods.registry import TESTS, MethodName, VariantName, find_test
from .._numerics.parallel import Runner
from .._reports import notes
from .._reports.base import Provenance, aligned, by_name, provenance_rows, wrapped
from .._reports.results import Diagnostics, Fit, TestResult
from .._reports.sets import ConfidenceRegion, ConfidenceSet
from .._reports.summary import Summary, explain
from .._subsets.procedure import Procedure
from .._subsets.registry import NuisanceName, options_for
from .._summaries.source import Source, no_jacobian
from .._types import Array, Data, Expression
from .caveats import caveats_of
from .cutoff import Wald
from .decide import decide
from .estimates import diagnose, fit_result, single_instrument
from .inputs import as_points, null_by_name
from .invert import Inversion
from .options import SetOptions, SummaryOptions

Answer = TypeVar("Answer")
Method = TypeVar("Method", bound=Callable[..., Any])


def _question(method: Method) -> Method:
    @wraps(method)
    def ask(self: "Model", *arguments: Any, **options: Any) -> Any:
        return self._answer(lambda: method(self, *arguments, **options))

    return cast(Method, ask)


class Model(ABC):
    """The methods that every model shares. A model is two sources and a provenance; it needs no rows."""

    _ESTIMATORS: tuple[EstimatorChoice, ...] = GMM_ESTIMATORS

    _title: str
    _full: Source
    """All the parameters, for estimation."""
    _source: Source
    """Without the strong parameters, for tests."""

    @abstractmethod
    def _provenance(self, with_split: bool, small_sample: bool = False) -> Provenance: ...

    @cached_property
    def _covariance_notes(self) -> list[str]:
        """Doubts about the covariance that hold for every test and estimate."""
        return []

    @property
    def _declared(self) -> tuple[str, ...]:
        """The user's own parameters, which lead those of `_full`."""
        return self._full.space.names

    def _controls_of(self, estimate: Estimate) -> list[tuple[str, float, float]]:
        """Each control's name, estimate and variance."""
        return []

    def _fit_notes(self, choice: EstimatorChoice) -> list[str]:
        return self._covariance_notes

    def _answer(self, question: Callable[[], Answer]) -> Answer:
        """A model whose sources rest on checks, and not on proof, may rebuild them and ask again."""
        return question()

    def _confirm(self, names: Sequence[str], points: Array) -> None:  # noqa: B027
        """Such a model repeats its checks at these points, which decide a result."""

    def _forget(self) -> None:
        """Drop whatever was derived from the sources."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the parameters that can be tested: all but the strong ones."""
        return self._source.space.names

    @property
    def provenance(self) -> Provenance:
        """The covariance, the split, the rows and moments in use, and what was dropped."""
        return self._provenance(True)

    def __repr__(self) -> str:
        rows = [("Parameters", listing(self._declared)), *provenance_rows(self.provenance)]
        return "\n".join([self._title, *aligned(rows), *wrapped(self._provenance(False).notes)])

    def _position(self, name: object) -> int:
        if str(name) in self._full.space.names and str(name) not in self.params:
            raise SpecificationError(
                f"{str(name)!r} is declared strong, so it is concentrated out of every test. Use fit() for its "
                "estimate and standard error, or remove it from strong=."
            )
        return self._source.space.position(name)

    @cached_property
    def _small_sample_source(self) -> Source:
        return self._source.for_small_sample()

    def _procedure(
        self,
        tested: list[int],
        method: object,
        *,
        nuisance: object = None,
        alpha: float = 0.05,
        variant: object = None,
        small_sample: bool = False,
        source: Source | None = None,
        **rule_options: object,
    ) -> Procedure:
        """`source` stands in for the model's own in a simulation."""
        if source is None:
            source = self._small_sample_source if small_sample else self._source
        elif small_sample:
            source = source.for_small_sample()
        return Procedure.choose(find_test(method, variant)(source), tested, nuisance, alpha, **rule_options)

    @_question
    def test(
        self,
        null: Mapping[str, float],
        *,
        method: MethodName,
        nuisance: NuisanceName | None = None,
        alpha: float = 0.05,
        first_step_alpha: float | None = None,
        first_step: MethodName | None = None,
        variant: VariantName | None = None,
        small_sample: bool = False,
    ) -> TestResult:
        """Test that the parameters named in `null` take those values, whatever the others are.

        `method` is "s" (or "ar"), "k", "clr", "split" or "css". `nuisance` is how the other parameters are
        treated: "robins", "projection", "plugin" or "conditional"; the default is valid under any
        identification. `alpha` is the overall level, of which a Robins test spends `first_step_alpha`
        (by default a fifth) on its first step. For "split", `first_step="s"` makes that step an S test, which
        is usually more powerful. `variant` gives a paper's own formula, and `small_sample`
        centres the covariance and allows for its error, with F references.
        """
        values = null_by_name(null, self.params)
        tested = [self._position(name) for name in values]
        point = np.concatenate(list(values.values()))
        if any(value.size != 1 for value in values.values()):
            raise SpecificationError("The null takes one number for each parameter. For many points, use statistic().")
        procedure = self._procedure(
            tested,
            method,
            nuisance=nuisance,
            alpha=alpha,
            first_step_alpha=first_step_alpha,
            first_step=first_step,
            variant=variant,
            small_sample=small_sample,
        )
        provenance = partial(self._provenance, procedure.test.uses_split, small_sample)
        self._confirm(list(values), point[None])
        result = decide(procedure, by_name(values, point), caveats_of(procedure, self._covariance_notes), provenance)
        if others := result.nuisance_value:
            self._confirm([*values, *others], np.r_[point, list(others.values())][None])
        return result

    @_question
    def statistic(
        self,
        points: ArrayLike | Data,
        *,
        method: MethodName,
        variant: VariantName | None = None,
        small_sample: bool = False,
    ) -> Array:
        """The joint statistic at each row of an N x p array, whose columns follow `params`.

        A frame or mapping is matched by name. Where the statistic is undefined the result is NaN, with a warning.
        """
        procedure = self._procedure(list(range(len(self.params))), method, variant=variant, small_sample=small_sample)
        procedure.check_samples()
        grid = as_points(points, self.params, self._position)
        if not len(grid):
            return np.empty(0)
        test, replication = procedure.test, np.broadcast_to(0, len(grid))
        by_split = [
            test.source.map(lambda batch: (test.evaluate(batch).statistic,), grid, replication, split)[0]
            for split in range(procedure.splits)
        ]
        statistic = by_split[0] if len(by_split) == 1 else np.quantile(by_split, 0.5, axis=0, method="higher")
        self._confirm(self.params, grid)
        if (undefined := ~np.isfinite(statistic)).any():
            self._confirm(self.params, grid[undefined])
            statistic[undefined] = np.nan
            warn(
                f"The statistic is undefined (NaN) at {undefined.sum()} of {len(grid)} points. "
                + notes.undefined_causes(test.source)
            )
        return statistic

    @overload
    def confidence_set(
        self, name: Expression, *, method: MethodName, **options: Unpack[SetOptions]
    ) -> ConfidenceSet: ...

    @overload
    def confidence_set(
        self, name: list[str] | tuple[str, str], *, method: MethodName, **options: Unpack[SetOptions]
    ) -> ConfidenceRegion: ...

    @_question
    def confidence_set(
        self,
        name: Expression | Sequence[str],
        *,
        method: MethodName,
        nuisance: NuisanceName | None = None,
        alpha: float = 0.05,
        first_step_alpha: float | None = None,
        first_step: MethodName | None = None,
        variant: VariantName | None = None,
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
        procedure = self._procedure(
            tested,
            method,
            nuisance=nuisance,
            alpha=alpha,
            first_step_alpha=first_step_alpha,
            first_step=first_step,
            variant=variant,
            small_sample=small_sample,
        )
        provenance = partial(self._provenance, procedure.test.uses_split, small_sample)
        with Runner(n_jobs, progress, f"{procedure.test.label} set for {listing(names)}", "points") as runner:
            inversion = Inversion(
                procedure,
                runner,
                caveats_of(procedure, self._covariance_notes),
                provenance,
                self._confirm,
                partial(self._wald, small_sample),
            )
            return inversion.of_pair() if len(names) == 2 else inversion.of_scalar(label, function)

    def _wald(self, small_sample: bool, test: TwoStepTest) -> Wald:
        if test.has_efficient_weights:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GmmsplitWarning)  # the set's own note says what they would
                return Wald.of_fit(self.fit("two-step", small_sample=small_sample), self.params)
        return Wald.of_one_step(
            self._estimator, self._full.for_small_sample() if small_sample else self._full, self.params
        )

    @cached_property
    def _estimator(self) -> Estimator:
        return self._estimator_on(self._full)

    @cached_property
    def _small_sample_estimator(self) -> Estimator:
        return self._estimator_on(self._full.for_small_sample())

    def _estimator_on(self, source: Source) -> Estimator:
        if source.jumps:
            raise SpecificationError(self._why_no_estimate)
        return Estimator(source)

    @property
    def _why_no_estimate(self) -> str:
        return f"Standard errors and diagnostics need a Jacobian. {no_jacobian(self._full.jumps)} The S set applies."

    @_question
    def fit(self, estimator: EstimatorName | None = None, *, small_sample: bool = False) -> Fit:
        """Estimate by "two-step", "iterated" or "cue"; for `IV` also "2sls", "liml", "fuller" or "ussiv".

        The default is "two-step" for `GMM` and "2sls" for `IV`. A failure to converge raises `NumericalError`.
        With `small_sample` the covariance is centred, and Wald intervals and J use t and F references.
        """
        choice = find_estimator(estimator, self._ESTIMATORS)
        with np.errstate(all="ignore"):
            estimate = choice.run(self._small_sample_estimator if small_sample else self._estimator)
        self._confirm(self._full.space.names, np.reshape(estimate.params, (1, -1)))
        provenance = self._provenance(choice.uses_split, small_sample)
        fit = fit_result(choice, estimate, self._declared, self._controls_of, provenance, self._fit_notes(choice))
        return replace(fit, _single_instrument=single_instrument(self._source)) if choice.is_plain_iv else fit

    @_question
    def diagnostics(self) -> Diagnostics:
        """How strongly the parameters are identified. The robust tests are valid whatever this shows."""
        return diagnose(self._source, self._estimator, self._provenance(False))

    def summary(
        self,
        methods: MethodName | Sequence[MethodName] | None = None,
        *,
        params: Sequence[str] | None = None,
        estimator: EstimatorName | None = None,
        alpha: float = 0.05,
        controls: bool = False,
        **options: Unpack[SummaryOptions],
    ) -> Summary:
        """Estimates, Wald intervals and robust sets side by side, with diagnostics and caveats.

        `methods` defaults to all five for one parameter, and to s, k and split for more. `params` picks
        parameters, or functions of them. `controls` adds their estimates. Other options go to `confidence_set`.
        """
        alpha = check_fraction("alpha", alpha)
        possible = [test for test in TESTS if not (test.needs_jacobian and self._source.jumps)]
        chosen = _listed(methods) or [test.name for test in possible if test.in_default_summary(self._source)]
        names = _listed(params) or list(self._declared)
        remarks, sets = [], []
        for method, own in zip(chosen, options_for([find_test(each) for each in chosen], dict(options)), strict=True):
            for name in names:
                if name in self._full.space.names and name not in self.params:
                    continue
                try:
                    sets.append(self.confidence_set(name, method=method, alpha=alpha, **own))
                except (DataError, NumericalError) as error:
                    if methods is not None:
                        raise
                    remarks.append(f"There is no {find_test(method).label} set. {error}")
        fit, diagnostics, small_sample = None, None, options.get("small_sample", False)
        try:
            if self._full.jumps:
                remarks.append(f"There is no estimate. {self._why_no_estimate}")
            else:
                fit = self.fit(estimator, small_sample=small_sample)
                diagnostics = self.diagnostics()
        except (DataError, NumericalError) as error:
            remarks.append(f"There {'are no diagnostics' if fit else 'is no estimate'}. {error}")
        provenance = self._provenance(
            any(result.provenance.split for result in [*sets, *([fit] if fit else [])]), small_sample
        )
        # What holds for every set is said once, without a list of them.
        remarks = [*explain(sets, fit, alpha, self._covariance_notes), *(fit.notes if fit else ()), *remarks]
        remarks += [*self._covariance_notes, *provenance.notes]
        if diagnostics is not None and diagnostics._has_undefined:
            remarks += diagnostics.notes
        distinct = tuple(dict.fromkeys(remarks))
        return Summary(
            self._title, tuple(names), alpha, fit, tuple(sets), diagnostics, provenance, distinct, bool(controls)
        )


def _listed(names: Sequence[str] | None) -> list[Any]:
    return [] if names is None else list(dict.fromkeys([names] if isinstance(names, str) else names))
