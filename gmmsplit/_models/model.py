"""The questions that can be asked of any model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, ClassVar, TypeVar, Unpack, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from .._build.inputs import as_points, null_by_name
from .._build.options import UNSTATED, SetOptions, SummaryOptions
from .._build.prepared import Prepared
from .._errors import GmmsplitWarning, NumericalError, SpecificationError, check_fraction, listing, warn
from .._estimation.registry import EstimatorName
from .._methods.registry import MethodName, VariantName, is_auto
from .._notes import without_advice
from .._numerics.blas import one_thread
from .._numerics.parallel import Runner
from .._reports import notes
from .._reports.base import ByName, Provenance, by_name, facts_as_text, provenance_rows, remarks, wrapped
from .._reports.results import Diagnostics, Fit, TestResult
from .._reports.sets import ConfidenceRegion, ConfidenceSet
from .._reports.summary import Summary
from .._subsets.recommended import recommends_small_sample
from .._subsets.registry import NuisanceName
from .._types import Array, Data, Expression
from . import fitting, stored
from .caveats import caveats_of, doubt_about_model
from .choose import choose_procedure
from .cutoff import Wald
from .decide import decide
from .guard import Guard
from .invert import Inversion
from .summarize import Parts, labelled, listed
from .targets import Target

# If the number of residuals in all the rows, times the number of moments, exceeds this, the matrices are large enough
# for BLAS to gain from its threads.
_LARGE_MODEL = 2_000_000

Method = TypeVar("Method", bound=Callable[..., Any])


def _question(method: Method) -> Method:
    """Make a method run through the model's `Guard`, which checks the moment function and may run the method again.

    A small model that calls no user function also runs BLAS on one thread.
    """

    @wraps(method)
    def ask(self: Model, *arguments: Any, **options: Any) -> Any:
        source = self._prepared.sources.tested
        is_small = source.guide.entries * source.moments < _LARGE_MODEL and not source.cost.calls_function
        with one_thread() if is_small else nullcontext():
            return self._guard.answer(lambda: method(self, *arguments, **options))

    return cast(Method, ask)


class Model:
    """The methods that every model shares. A subclass names its builder, and passes its arguments to `_declare`."""

    _build: ClassVar[Callable[..., Prepared]]

    def _declare(self, **arguments: Any) -> None:
        self._arguments = stored.snapshot(arguments)
        self._guard = Guard(type(self)._build(**self._arguments))

    @cached_property
    def _guard(self) -> Guard:
        """The guard of a model that was loaded from a pickle.

        Such a model is built only when it is first used, which makes it quick to pass between processes.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GmmsplitWarning)  # These warnings were given when the model was declared.
            return Guard(type(self)._build(**self._arguments))

    @property
    def _prepared(self) -> Prepared:
        return self._guard.prepared

    def __getstate__(self) -> dict[str, Any]:
        return stored.to_state(self._arguments, {name: each for name, each in vars(self).items() if name[0] != "_"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._arguments, attributes = stored.from_state(state)
        vars(self).update(attributes)

    def _for_simulation(self) -> tuple[Callable[[Any], Data], Callable[..., Prepared]]:
        """Return a function from what a simulation draws to data, and one that builds this model on other `data`."""
        others = {name: value for name, value in self._arguments.items() if name != "data"}
        return lambda drawn: drawn, partial(type(self)._build, **others)

    def _with_free(self, names: tuple[str, ...]) -> Model:
        """Return the same model, with these strong parameters or controls among the parameters that can be tested."""
        model = self._prepared

        def free() -> Model:
            other = Model()
            other._guard = Guard(model.with_free(model, names))
            return other

        return model.sources.tested.store.get((Model, names), free)

    def _target(self, source: object) -> Target:
        """Read a coefficient's name, or an expression in the parameters and the controls' coefficients."""
        known = [*self._prepared.declared, *self._prepared.estimation.control_names]
        return Target.read(source, list(dict.fromkeys(known)))

    def _can_report(self, source: object) -> bool:
        try:
            self._target(source)
        except SpecificationError:
            return False
        return True

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the parameters that can be tested: all but the strong ones."""
        return self._prepared.sources.tested.space.names

    @property
    def provenance(self) -> Provenance:
        """The covariance, the split, the rows and moments in use, and what was dropped."""
        model = self._prepared
        found = model.provenance(True)
        # What a split drops is found when a question first needs it, and belongs to that question's result.
        later = model.sources.partialled.samples.notes[model.sources.split_notes :]
        return replace(found, notes=tuple(note for note in found.notes if note not in later))

    def __repr__(self) -> str:
        rows = [("Parameters", listing(self._prepared.declared)), *provenance_rows(self.provenance)]
        done = self._prepared.provenance(False).notes
        return "\n".join([self._prepared.title, *facts_as_text(rows, done), *wrapped(remarks(done))])

    def _position(self, name: object) -> int:
        """Return a parameter's position among those that can be tested, and refuse a strong one."""
        model = self._prepared
        if str(name) in (*model.declared, *model.sources.full.space.names) and str(name) not in self.params:
            raise SpecificationError(
                f"{str(name)!r} is declared strong, so it is concentrated out of every test. Use fit() for its "
                "estimate and standard error, or do not declare it so."
            )
        return model.sources.tested.space.position(name)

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
        method : {"auto", "s", "k", "clr", "split", "css", "kj", "lc", "qll", "jar", "jlm"}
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
            against a one-sided normal or standardised chi-squared value. With clusters or many controls,
            the matrix :math:`A` of "jlm" takes the place of :math:`P`.
        ``"jlm"``, the leave-out score test
            :math:`(x' A e)^2` over its variance, against :math:`\chi^2(p)`. :math:`A` projects on the instruments, but
            leaves each row or cluster out of its own fit. It suits many instruments, and effects that differ.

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
        procedure = choose_procedure(
            self._prepared,
            tested,
            progress=progress,
            method=method,
            nuisance=nuisance,
            alpha=alpha,
            first_step_alpha=first_step_alpha,
            first_step=first_step,
            variant=variant,
            small_sample=small_sample,
        )
        provenance = partial(self._prepared.provenance, procedure.test.capabilities.uses_split, procedure.small_sample)
        self._guard.confirm(list(values), point[None])
        with Runner(n_jobs, progress, f"{procedure.test.label} test"):
            result = decide(procedure, by_name(values, point), caveats_of(procedure, self._prepared), provenance)
            result = replace(result, notes=(*doubt_about_model(procedure), *result.notes))
        if others := result.nuisance_value:
            self._guard.confirm([*values, *others], np.r_[point, list(others.values())][None])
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
        everything = list(range(len(self.params)))
        procedure = choose_procedure(
            self._prepared, everything, progress=progress, method=method, variant=variant, small_sample=small_sample
        )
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
        self._guard.confirm(self.params, grid)
        if (undefined := ~np.isfinite(statistic)).any():
            self._guard.confirm(self.params, grid[undefined])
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
        function = None
        label = str(names[0])
        if len(names) == 1 and label not in self._prepared.sources.full.space.names:
            target = self._target(names[0])
            if held := tuple(each for each in target.names if each not in self.params):
                options: dict[str, Any] = {"nuisance": nuisance, "alpha": alpha, "variant": variant}
                options |= {"first_step_alpha": first_step_alpha, "first_step": first_step, "n_jobs": n_jobs}
                freed = self._with_free(held).confidence_set(
                    names[0], method=method, small_sample=small_sample, progress=progress, **options
                )
                return replace(freed, notes=(*freed.notes, notes.freed(held)))
            function = target.function_of(self.params)
        tested = function.involved if function else [self._position(each) for each in names]
        procedure = choose_procedure(
            self._prepared,
            tested,
            progress=progress,
            method=method,
            nuisance=nuisance,
            alpha=alpha,
            first_step_alpha=first_step_alpha,
            first_step=first_step,
            variant=variant,
            small_sample=small_sample,
            is_function=function is not None,
        )
        provenance = partial(self._prepared.provenance, procedure.test.capabilities.uses_split, procedure.small_sample)
        with Runner(n_jobs, progress, f"{procedure.test.label} set for {listing(names)}") as runner:
            inversion = Inversion(
                procedure,
                runner,
                caveats_of(procedure, self._prepared),
                provenance,
                self._guard,
                partial(self._wald, procedure.small_sample),
            )
            found = inversion.of_pair() if len(names) == 2 else inversion.of_scalar(label, function)
            if found.is_empty or not (doubts := doubt_about_model(procedure)):
                return found
            return replace(found, notes=(*doubts, *map(without_advice, found.notes)))

    def _wald(self, small_sample: bool, estimator: EstimatorName | None, one_step: bool = False) -> Wald:
        """Return an estimate for Wald sets. With `one_step` it is 2SLS, with the tests' own covariance."""
        model = self._prepared
        if model.sources.full.jumps:
            raise NumericalError(fitting.why_no_estimate(model))
        if one_step:
            source = model.estimation.source()
            source = source.for_small_sample() if small_sample else source
            return Wald.of_one_step(fitting.estimator_of(model), source, self.params)
        with warnings.catch_warnings():
            # These warnings would be about a fit that the user has not asked for.
            warnings.simplefilter("ignore", GmmsplitWarning)
            return Wald.of_fit(self.fit(estimator, small_sample=small_sample, progress=False), self.params)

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
            "two-step" (the default), "iterated" or "cue". `IV` also has "2sls" (its default), "liml", "fuller",
            "ussiv", the split-sample estimator, and the leave-out estimators "ujive" and "fejiv", which suit many
            instruments. `DynamicPanel` has "two-step" and "one-step".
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
        return fitting.fit(self._guard, estimator, small_sample, n_jobs, progress)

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
        return fitting.diagnostics(self._prepared)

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
            less any that the model does not have. It includes "jlm" where that is recommended, and is that alone where
            the others would be slow. "auto" gives the recommended set, and its choice of `small_sample`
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
        declared = self._prepared.declared
        wanted = labelled(params) or labelled(declared)
        targets = {label: self._target(expression) for label, expression in wanted.items()}
        strong = [label for label, each in targets.items() if each.text in set(declared) - set(self.params)]
        tested = {label: expression for label, expression in wanted.items() if label not in strong}
        source = self._prepared.sources.tested
        if any(map(is_auto, listed(methods))):
            options.setdefault("small_sample", recommends_small_sample(source, options.get("variant")))
        parts = Parts()
        parts.add_sets(partial(self.confidence_set, alpha=alpha), source, methods, tested, dict(options))

        small_sample = options.get("small_sample", False)
        n_jobs = options.get("n_jobs", 1)
        progress = options.get("progress", True)
        if self._prepared.sources.full.jumps:
            parts.remarks.append(f"There is no estimate. {fitting.why_no_estimate(self._prepared)}")
        else:
            fit = partial(self.fit, estimator, small_sample=small_sample, n_jobs=n_jobs, progress=progress)
            with Runner(n_jobs, progress, "Diagnosing"):
                parts.add_estimate(fit, partial(self._summary_diagnostics, estimator, small_sample))
        if (joint := parts.fit) is not None:
            functions = {
                label: each for label, each in targets.items() if label != each.text or label not in joint.params
            }
            controls_needed = listed(
                [name for each in functions.values() for name in each.names if name not in joint.params]
            )
            if controls_needed:
                joint = fitting.fit(self._guard, estimator, small_sample, n_jobs, progress, controls_needed)
            parts.add_functions(functions, joint)

        model = self._prepared
        provenance = model.provenance(parts.uses_split, small_sample)
        correction = fitting.correction_of(model, estimator, small_sample)
        summary = Summary(
            model.title,
            tuple(wanted),
            alpha,
            parts.fit,
            tuple(parts.sets),
            parts.diagnostics,
            provenance,
            notes=(),
            _shows_controls=bool(controls),
            _specification=replace(model.specification, correction=correction),
            _functions=ByName(parts.functions.items()),
            _strong=tuple(strong),
        )
        walds = {label: wald for label in tested if (wald := summary._wald(label))}
        return replace(summary, notes=parts.notes(walds, model.doubts.all, provenance))

    @_question
    def _summary_diagnostics(self, estimator: EstimatorName | None, small_sample: bool) -> Diagnostics:
        return fitting.summary_diagnostics(self._prepared, estimator, small_sample)
