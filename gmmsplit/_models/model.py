"""The questions that can be asked of any model."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, cached_property, partial, wraps
from typing import Any, TypeVar, Unpack, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._build.inputs import as_points, null_by_name
from .._build.options import UNSTATED, SetOptions, SummaryOptions
from .._errors import GmmsplitWarning, NumericalError, SpecificationError, check_fraction, listing, warn
from .._estimation.gmm import Estimate, Estimator
from .._estimation.registry import GMM_ESTIMATORS, EstimatorChoice, EstimatorName, find_estimator
from .._methods.registry import MethodName, VariantName, find_test, is_auto
from .._notes import without_advice
from .._numerics.blas import one_thread
from .._numerics.parallel import Runner
from .._reports import notes
from .._reports.base import ByName, Provenance, by_name, facts_as_text, provenance_rows, remarks, wrapped
from .._reports.results import Diagnostics, Fit, TestResult
from .._reports.sets import ConfidenceRegion, ConfidenceSet
from .._reports.specification import Specification
from .._reports.summary import Summary
from .._sources.moment_source import MomentSource
from .._sources.source import Source, no_jacobian
from .._subsets.procedure import Procedure
from .._subsets.recommended import recommend, recommends_small_sample
from .._subsets.registry import NuisanceName
from .._types import Array, Data, Expression
from . import stored
from .caveats import Caveats, caveats_of, doubt_about_model
from .cutoff import Wald
from .decide import decide
from .estimates import diagnose, fit_result, single_instrument, with_least_s
from .invert import Inversion
from .skew import Skew
from .summarize import Parts, labelled, listed
from .targets import Target

# With more residuals times moments than this, matrices are large enough for BLAS to gain from its threads.
_LARGE_MODEL = 2_000_000

Answer = TypeVar("Answer")
Method = TypeVar("Method", bound=Callable[..., Any])


def _question(method: Method) -> Method:
    @wraps(method)
    def ask(self: Model, *arguments: Any, **options: Any) -> Any:
        source = self._source
        is_small = source.guide.entries * source.moments < _LARGE_MODEL and not source.cost.calls_function
        with one_thread() if is_small else nullcontext():
            return self._answer(lambda: method(self, *arguments, **options))

    return cast(Method, ask)


class Model(ABC):
    """The methods that every model shares. A model is two sources and a provenance; it needs no rows."""

    _ESTIMATORS: tuple[EstimatorChoice, ...] = GMM_ESTIMATORS

    _has_panel_lags: bool = False

    _arguments: dict[str, Any]
    _title: str
    _full: MomentSource
    """All the user's parameters."""
    _source: Source
    """Without the strong parameters, for tests."""

    @abstractmethod
    def _provenance(self, with_split: bool, small_sample: bool = False) -> Provenance: ...

    @cached_property
    def _thin_covariance(self) -> list[str]:
        """A note if, in some direction, the covariance rests on too little to carry a test."""
        return []

    @cached_property
    def _covariance_notes(self) -> list[str]:
        """Doubts about the covariance that hold for every test and estimate."""
        return self._thin_covariance

    @cached_property
    def _biases(self) -> list[str]:
        """A note if the moments themselves are biased, so that every test and estimate is."""
        return []

    @property
    def _general_notes(self) -> list[str]:
        return self._biases + self._covariance_notes

    @property
    def _declared(self) -> tuple[str, ...]:
        """The user's own parameters, which lead those of `_full`."""
        return self._full.space.names

    @cached_property
    def _estimated(self) -> MomentSource:
        """For estimation. The user's own parameters lead, and may be followed by the controls' coefficients."""
        return self._full

    def _controls_of(self, estimate: Estimate) -> list[tuple[str, float, float]]:
        """Each control's name, estimate and variance."""
        return []

    @cached_property
    def _control_names(self) -> tuple[str, ...]:
        """The controls whose coefficients a function may involve."""
        return ()

    def _with_controls(self, estimate: Estimate, controls: Sequence[str]) -> Estimate:
        """Return an estimate that has the coefficients of some of `_control_names` after the parameters."""
        raise NotImplementedError

    def _with_free(self, names: tuple[str, ...]) -> Model:
        """Return the same model, with these strong parameters or controls among the parameters that can be tested."""
        raise NotImplementedError

    @cached_property
    def _freed(self) -> Callable[[tuple[str, ...]], Model]:
        return cache(self._with_free)

    @cached_property
    def _specification(self) -> Specification:
        return Specification()

    def _correction(self, estimator: EstimatorName | None, small_sample: bool) -> str:
        """Return the name of what corrects the standard errors, if anything does."""
        return "small-sample corrections" if small_sample else ""

    def _target(self, source: object) -> Target:
        return Target.read(source, list(dict.fromkeys([*self._declared, *self._control_names])))

    def _can_report(self, source: object) -> bool:
        try:
            self._target(source)
        except SpecificationError:
            return False
        return True

    def _fit_notes(self, choice: EstimatorChoice) -> list[str]:
        return self._general_notes

    def _answer(self, question: Callable[[], Answer]) -> Answer:
        """A model whose sources rest on checks, and not on proof, may rebuild them and ask again."""
        return question()

    def _confirm(self, names: Sequence[str], points: Array) -> None:  # noqa: B027
        """Such a model repeats its checks at these points, which decide a result."""

    def _later(self, compute: Callable[[], Answer]) -> Callable[[], Answer]:
        """Return a computation that a result will run when it is needed, with any check that the model is still the
        same."""
        return compute

    def _derived(self) -> list[str]:
        """The attributes that hold what was computed from the sources, and can be computed again."""
        return [name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)]

    def _forget(self) -> None:
        for name in self._derived():
            delattr(self, name)

    def __getstate__(self) -> dict[str, Any]:
        return stored.to_state(self._arguments, {name: each for name, each in vars(self).items() if name[0] != "_"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments, attributes = stored.from_state(state)
        vars(self).update(attributes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GmmsplitWarning)  # they were given when the model was declared
            self._declare_again(arguments)

    def _declare_again(self, arguments: dict[str, Any]) -> None:
        type(self).__init__(self, **arguments)

    def __copy__(self) -> Model:
        other = object.__new__(type(self))
        vars(other).update({name: each for name, each in vars(self).items() if name not in self._derived()})
        return other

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
        done = self._provenance(False).notes
        return "\n".join([self._title, *facts_as_text(rows, done), *wrapped(remarks(done))])

    def _position(self, name: object) -> int:
        if str(name) in (*self._declared, *self._full.space.names) and str(name) not in self.params:
            raise SpecificationError(
                f"{str(name)!r} is declared strong, so it is concentrated out of every test. Use fit() for its "
                "estimate and standard error, or do not declare it so."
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
        small_sample: bool = UNSTATED,
        source: Source | None = None,
        is_function: bool = False,
        **rule_options: object,
    ) -> Procedure:
        """`source` stands in for the model's own in a simulation."""
        origin, of_several = None, is_function and len(tested) > 1
        if is_auto(method):
            stated = None if small_sample is UNSTATED else bool(small_sample)
            if stated is None and source is not None:
                stated = recommends_small_sample(source, variant)
            chosen = recommend(self._source, len(tested), of_several, nuisance, variant, stated)
            method, nuisance, small_sample = chosen.method, chosen.nuisance or nuisance, chosen.small_sample
            origin = chosen.note(variant)
        if source is None:
            source = self._small_sample_source if small_sample else self._source
        elif small_sample:
            source = source.for_small_sample()
        if len(tested) < len(self.params) or of_several:
            source = source.for_search()
        test = find_test(method, variant)(source)
        procedure = Procedure.choose(test, tested, nuisance, alpha, of_several=of_several, **rule_options)
        return replace(procedure, small_sample=bool(small_sample), origin=origin)

    def _caveats(self, procedure: Procedure) -> Caveats:
        for bias in self._biases:
            warn(bias)
        return caveats_of(procedure, self._general_notes, bool(self._thin_covariance), self._skew)

    @cached_property
    def _skew(self) -> Skew:
        return Skew(self._source)

    @_question
    def test(
        self,
        null: Mapping[str, float],
        *,
        method: MethodName = "auto",
        nuisance: NuisanceName | None = None,
        alpha: float = 0.05,
        first_step_alpha: float | None = None,
        first_step: MethodName | None = None,
        variant: VariantName | None = None,
        small_sample: bool = UNSTATED,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> TestResult:
        r"""Test that some parameters take given values, whatever the others are.

        Parameters
        ----------
        null : mapping
            Values for some or all of the parameters, by name.
        method : {"auto", "s", "k", "clr", "split", "css", "kj", "lc", "qll", "jar"}
            The test; see the notes. "ar" is another name for "s". The default, "auto", is the recommended procedure
            for this model and covariance. It also chooses `nuisance` and `small_sample`, unless you give them, and
            the result's notes say what it chose.
        nuisance : {"robins", "projection", "plugin", "conditional"}, optional
            How the other parameters are treated. The default is valid however weakly they are identified.
        alpha : float, default 0.05
            The overall level.
        first_step_alpha : float, optional
            The part of `alpha` that a Robins test spends on its first step. The default is a fifth, or a tenth
            for "clr".
        first_step : "s", optional
            Make the first step of Robins' split test an S test, which is usually more powerful.
        variant : {"bootstrap", "wright2008", "crrz2007", "sun2018"}, optional
            "bootstrap" gives "s" the restricted wild bootstrap, for one-way clusters. The others are a paper's own
            formulas, for replication.
        small_sample : bool, optional
            Centre the covariance and allow for its error, with F critical values. For a named method the default is
            false.
        n_jobs : int, default 1
            The number of parallel workers, or -1 for all. They share the calls of a function that cannot be traced,
            and the points of a model with many rows. The result does not depend on their number.
        progress : bool, default True
            Show a progress bar after two seconds, on a terminal or in a notebook.

        Returns
        -------
        TestResult

        Notes
        -----
        Over :math:`n` rows, let :math:`f` be the mean of the :math:`k` moments, :math:`G` their long-run covariance,
        and :math:`D` their Jacobian in the :math:`p` parameters. :math:`\tilde D` is :math:`D` less its regression on
        :math:`f`, and :math:`J = S - K`.

        ``"s"``, Anderson and Rubin (1949) and Stock and Wright (2000)
            :math:`S = n f' G^{-1} f`, against :math:`\chi^2(k)`.
        ``"k"``, Kleibergen (2005)
            :math:`K = n f' G^{-1} \tilde D (\tilde D' G^{-1} \tilde D)^{-1} \tilde D' G^{-1} f`, against
            :math:`\chi^2(p)`.
        ``"clr"``, Moreira (2003) and Kleibergen (2005)
            :math:`(S - r + \sqrt{(S - r)^2 + 4 K r}) / 2`, given the strength :math:`r` of :math:`\tilde D`.
        ``"split"``, Chaudhuri, Richardson, Robins and Zivot (2010)
            :math:`n_1 f_1' W (W' G_1 W)^{-1} W' f_1`, with :math:`W = G_2^{-1} D_2` from the other part of the sample,
            against :math:`\chi^2(p)`.
        ``"css"``, Wright (2008)
            :math:`\|z_1 + z_2\|^2 / 2`, from the standardised scores of "split" in both directions, against its
            worst-case distribution.
        ``"kj"``, Kleibergen (2005)
            Reject if :math:`K` does, at about :math:`0.8 \alpha`, or :math:`J` does, at about :math:`0.2 \alpha`.
        ``"lc"``, Andrews (2018)
            :math:`K_h + a S` for :math:`m` tested values, against :math:`(1 + a) \chi^2(m) + a \chi^2(k - m)`.
        ``"qll"``, Magnusson and Mavroeidis (2014)
            :math:`B + \frac{10}{11} S`, where :math:`B` measures slow drift in the moments, against a weighted sum of
            chi-squared variables.
        ``"jar"``, Mikusheva and Sun (2022)
            :math:`\sum_{i \ne j} P_{ij} e_i e_j` over its standard error, where :math:`P` projects on the instruments,
            against a one-sided normal or standardised chi-squared value.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> model.test({"educ": 0}, method="clr").reject
        True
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
        provenance = partial(self._provenance, procedure.test.capabilities.uses_split, procedure.small_sample)
        self._confirm(list(values), point[None])
        with Runner(n_jobs, progress, f"{procedure.test.label} test"):
            result = decide(procedure, by_name(values, point), self._caveats(procedure), provenance)
            result = replace(result, notes=(*doubt_about_model(procedure), *result.notes))
        if others := result.nuisance_value:
            self._confirm([*values, *others], np.r_[point, list(others.values())][None])
        return result

    @_question
    def statistic(
        self,
        points: ArrayLike | Data,
        *,
        method: MethodName = "auto",
        variant: VariantName | None = None,
        small_sample: bool = UNSTATED,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> Array:
        """Compute a test's statistic for all the parameters, at many points.

        Parameters
        ----------
        points : array_like or frame
            One row for each point, with columns in the order of `params`. A frame or mapping is matched by name,
            and in a mapping one number may stand beside a grid.
        method, variant, small_sample, n_jobs, progress
            As in `test`. The statistic of "lc" is that of a 5% test.

        Returns
        -------
        numpy.ndarray
            One value for each point. Where the statistic is undefined it is NaN, with a warning.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> model.statistic([0, 0.1, 0.2], method="s").round(1)
        array([92.9, 46.4,  8.6])
        """
        procedure = self._procedure(list(range(len(self.params))), method, variant=variant, small_sample=small_sample)
        procedure.check_samples()
        grid = as_points(points, self.params, self._position)
        if not len(grid):
            return np.empty(0)
        test = procedure.test
        with Runner(n_jobs, progress, f"{test.label} statistic"):
            by_split = [
                test.source.map(lambda batch: (test.evaluate(batch).statistic,), grid, split=split)[0]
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
        self, name: Expression, *, method: MethodName = "auto", **options: Unpack[SetOptions]
    ) -> ConfidenceSet: ...

    @overload
    def confidence_set(
        self, name: list[str] | tuple[str, str], *, method: MethodName = "auto", **options: Unpack[SetOptions]
    ) -> ConfidenceRegion: ...

    @_question
    def confidence_set(
        self,
        name: Expression | Sequence[str],
        *,
        method: MethodName = "auto",
        nuisance: NuisanceName | None = None,
        alpha: float = 0.05,
        first_step_alpha: float | None = None,
        first_step: MethodName | None = None,
        variant: VariantName | None = None,
        small_sample: bool = UNSTATED,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> ConfidenceSet | ConfidenceRegion:
        """Find the values that `test` does not reject. They cover the truth with probability at least ``1 - alpha``.

        Parameters
        ----------
        name : str or list of two str
            A parameter, an expression in the parameters such as ``"1 / gamma"``, or two parameters. An expression may
            involve strong parameters, and in `IV` controls, as in ``"x / (1 - lag(y))"``.
        method, nuisance, alpha, first_step_alpha, first_step, variant, small_sample, n_jobs, progress
            As in `test`.

        Returns
        -------
        ConfidenceSet or ConfidenceRegion
            A region if two parameters are named.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> found = model.confidence_set("educ", method="clr")
        >>> found.to_frame().round(3)
             low   high
        0  0.218  0.381
        """
        names = [name] if isinstance(name, str) or not isinstance(name, Iterable) else list(name)
        if len(set(names)) != len(names) or len(names) not in (1, 2):
            raise SpecificationError(
                f"A confidence set is for one parameter or two different ones, not {listing(names) or 'none'}."
            )
        function, label = None, str(names[0])
        if len(names) == 1 and label not in self._full.space.names:
            target = self._target(names[0])
            if held := tuple(each for each in target.names if each not in self.params):
                options: dict[str, Any] = {"nuisance": nuisance, "alpha": alpha, "variant": variant}
                options |= {"first_step_alpha": first_step_alpha, "first_step": first_step, "n_jobs": n_jobs}
                freed = self._freed(held).confidence_set(
                    names[0], method=method, small_sample=small_sample, progress=progress, **options
                )
                return replace(freed, notes=(*freed.notes, notes.freed(held)))
            function = target.function_of(self.params)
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
            is_function=function is not None,
        )
        provenance = partial(self._provenance, procedure.test.capabilities.uses_split, procedure.small_sample)
        with Runner(n_jobs, progress, f"{procedure.test.label} set for {listing(names)}") as runner:
            inversion = Inversion(
                procedure,
                runner,
                self._caveats(procedure),
                provenance,
                self._confirm,
                self._later,
                partial(self._wald, procedure.small_sample),
            )
            found = inversion.of_pair() if len(names) == 2 else inversion.of_scalar(label, function)
            if found.is_empty or not (doubts := doubt_about_model(procedure)):
                return found
            return replace(found, notes=(*doubts, *map(without_advice, found.notes)))

    def _wald(self, small_sample: bool, estimator: EstimatorName | None, one_step: bool = False) -> Wald:
        if self._full.jumps:
            raise NumericalError(self._why_no_estimate)
        if one_step:
            source = self._estimated.for_small_sample() if small_sample else self._estimated
            return Wald.of_one_step(self._estimator, source, self.params)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GmmsplitWarning)  # they are about a fit that the user has not asked for
            return Wald.of_fit(self.fit(estimator, small_sample=small_sample, progress=False), self.params)

    @cached_property
    def _estimator(self) -> Estimator:
        return self._estimator_on(self._estimated)

    @cached_property
    def _small_sample_estimator(self) -> Estimator:
        return self._estimator_on(self._estimated.for_small_sample())

    def _estimator_on(self, source: MomentSource) -> Estimator:
        if source.jumps:
            raise SpecificationError(self._why_no_estimate)
        return Estimator(source, self._source.anchors)

    @property
    def _why_no_estimate(self) -> str:
        return f"Standard errors and diagnostics need a Jacobian. {no_jacobian(self._full.jumps)} The S set applies."

    @_question
    def fit(
        self,
        estimator: EstimatorName | None = None,
        *,
        small_sample: bool = False,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> Fit:
        """Estimate the parameters. The standard errors assume strong identification.

        Parameters
        ----------
        estimator : str, optional
            "two-step" (the default), "iterated" or "cue". `IV` also has "2sls" (its default), "liml", "fuller" and
            "ussiv", the split-sample estimator. `DynamicPanel` has "two-step" and "one-step".
        small_sample : bool, default False
            Centre the covariance, and use t and F distributions for Wald intervals and J. Centring changes the weights
            of two-step GMM, and so moves its estimate a little. In a `DynamicPanel` only the Wald intervals change.
        n_jobs, progress
            As in `test`.

        Returns
        -------
        Fit

        Raises
        ------
        NumericalError
            If the estimator does not converge.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> round(model.fit("liml").params["educ"], 3)
        0.284
        """
        return self._fit(estimator, small_sample, n_jobs, progress)

    def _fit(
        self, estimator: object, small_sample: bool, n_jobs: int, progress: bool, controls: Sequence[str] = ()
    ) -> Fit:
        """The coefficients of any `controls` follow the parameters, and are in their covariance."""
        choice = find_estimator(estimator, self._ESTIMATORS)
        with Runner(n_jobs, progress, "Estimating"), np.errstate(all="ignore"):
            estimate = choice.run(self._small_sample_estimator if small_sample else self._estimator)
        self._confirm(self._declared, estimate.params[None, : len(self._declared)])
        # An interval that is taken from the fit does not carry its notes.
        for doubt in self._biases + self._thin_covariance:
            warn(doubt)
        fit = fit_result(
            choice,
            self._with_controls(estimate, controls) if controls else estimate,
            (*self._declared, *controls),
            self._later(partial(self._controls_of, estimate)),
            self._provenance(choice.uses_split, small_sample),
            self._fit_notes(choice),
            self._has_panel_lags,
        )
        if self._source.anchors and fit.j_test is not None and fit.j_test.df:
            fit = with_least_s(fit, self._estimator, self._small_sample_estimator if small_sample else None)
        single = single_instrument(self._source) if choice.is_plain_iv else None
        return replace(fit, _single_instrument=single, _specification=self._specification)

    @_question
    def diagnostics(self) -> Diagnostics:
        """Measure how strongly the parameters are identified. The robust tests are valid whatever this shows.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> round(model.diagnostics().effective_f, 1)
        27.5
        """
        # The rank F needs the covariance of all the derivatives, which is too large with many coefficients among them.
        is_wide = len(self._estimated.space) * self._estimated.moments > _limits.MOMENTS
        estimator = self._estimator_on(self._full) if is_wide and self._estimated is not self._full else self._estimator
        found = diagnose(self._source, estimator, self._provenance(False))
        return replace(found, notes=(*found.notes, *self._thin_covariance))

    def _diagnostics_beside(self, estimator: EstimatorName | None, small_sample: bool) -> Diagnostics:
        """Those of a summary. Where a two-way covariance leaves an F undefined, the small-sample one stands in."""
        found = self.diagnostics()
        if small_sample and self._source.covariance().can_be_indefinite and np.isnan(found.kleibergen_paap_f or 0):
            found = diagnose(self._small_sample_source, self._estimator, self._provenance(False, True))
            return replace(found, notes=(notes.F_FALLBACK, *found.notes, *self._thin_covariance))
        return found

    def summary(
        self,
        methods: MethodName | Sequence[MethodName] | None = None,
        *,
        params: Sequence[str] | Mapping[str, str] | None = None,
        estimator: EstimatorName | None = None,
        alpha: float = 0.05,
        controls: bool = False,
        **options: Unpack[SummaryOptions],
    ) -> Summary:
        """Set estimates, Wald intervals and robust sets side by side, with diagnostics and caveats.

        Parameters
        ----------
        methods : str or list of str, optional
            The default is "s", "k", "clr", "split" and "css" for one parameter, and "s", "k" and "split" for more,
            less any that the model does not have. "auto" gives the recommended set, and its choice of `small_sample`
            then holds for the whole table.
        params : list of str, or mapping from labels, optional
            Parameters, or expressions in them, as in ``{"EIS": "1 / gamma"}``. An expression's standard error is by
            the delta method. The default is each parameter.
        estimator : str, optional
            As in `fit`.
        alpha : float, default 0.05
            One less the coverage of every interval and set.
        controls : bool, default False
            Add the controls' estimates and standard errors.
        **options
            Other options of `confidence_set`.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> model.summary(["s", "clr"]).to_frame()[["method", "low", "high"]].round(3)
          method    low   high
        0   wald  0.203  0.352
        1      s  0.215  0.387
        2    clr  0.218  0.381
        """
        alpha = check_fraction("alpha", alpha)
        wanted, parts = labelled(params) or labelled(self._declared), Parts()
        targets = {label: self._target(expression) for label, expression in wanted.items()}
        strong = [label for label, each in targets.items() if each.text in set(self._declared) - set(self.params)]
        tested = {label: expression for label, expression in wanted.items() if label not in strong}
        if any(map(is_auto, listed(methods))):
            options.setdefault("small_sample", recommends_small_sample(self._source, options.get("variant")))
        parts.add_sets(partial(self.confidence_set, alpha=alpha), self._source, methods, tested, dict(options))
        small_sample = options.get("small_sample", False)
        n_jobs, progress = options.get("n_jobs", 1), options.get("progress", True)
        if self._full.jumps:
            parts.remarks.append(f"There is no estimate. {self._why_no_estimate}")
        else:
            fit = partial(self.fit, estimator, small_sample=small_sample, n_jobs=n_jobs, progress=progress)
            with Runner(n_jobs, progress, "Diagnosing"):
                parts.add_estimate(fit, partial(self._diagnostics_beside, estimator, small_sample))
        if (joint := parts.fit) is not None:
            functions = {
                label: each for label, each in targets.items() if label != each.text or label not in joint.params
            }
            if needed := listed(
                [name for each in functions.values() for name in each.names if name not in joint.params]
            ):
                joint = self._fit(estimator, small_sample, n_jobs, progress, needed)
            parts.add_functions(functions, joint)
        provenance = self._provenance(parts.uses_split, small_sample)
        results = parts.fit, tuple(parts.sets), parts.diagnostics, provenance
        summary = Summary(
            self._title,
            tuple(wanted),
            alpha,
            *results,
            notes=(),
            _shows_controls=bool(controls),
            _specification=replace(self._specification, correction=self._correction(estimator, small_sample)),
            _functions=ByName(parts.functions.items()),
            _strong=tuple(strong),
        )
        walds = {label: wald for label in tested if (wald := summary._wald(label))}
        return replace(summary, notes=parts.notes(walds, self._general_notes, provenance))
