"""Rejection rates by simulation, with the package's own tests."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._build.inputs import null_by_name
from .._build.options import UNSTATED, TestOptions
from .._build.prepared import Prepared
from .._data.table import Table
from .._errors import (
    DataError,
    GmmsplitWarning,
    NumericalError,
    SpecificationError,
    check_count,
    listing,
    warn,
)
from .._methods.registry import MethodName, is_auto
from .._numerics.parallel import Runner
from .._reports.base import ByName
from .._reports.simulation import Simulation
from .._sources.source import Source
from .._subsets.limit import nulls_beside
from .._subsets.procedure import Procedure
from .._subsets.recommended import recommends_small_sample
from .._types import Array, Data
from .choose import choose_procedure, procedure_on, with_recommendation
from .model import Model
from .stacks import are_same_columns, fixed_columns, stacked_sources

# The searches of this many replications share a batch.
_SEARCHES_AT_ONCE = 250

_TEST_OPTIONS = tuple(TestOptions.__annotations__)
# A batch of replications holds about this number of data values. Its size never depends on the number of workers, so
# neither do the results.
_BATCH_ENTRIES = 2_000_000
# A batch has at most this number of replications, however small each data set is.
_LARGEST_BATCH = 2500


def simulate(
    generate: Callable[..., Data],
    model: Model,
    tests: MethodName | Sequence[MethodName] | Mapping[str, MethodName | TestOptions],
    null: Mapping[str, ArrayLike],
    *,
    replications: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
    vectorized: bool = False,
    n_jobs: int = 1,
    progress: bool = True,
) -> Simulation:
    """Find how often each test rejects a null on simulated data.

    Parameters
    ----------
    generate : callable
        ``generate(rng)`` returns one data set, using only the NumPy generator that it is given. For a
        `MinimumDistance` model it returns estimates, or a pair of estimates and their covariance.
    model : GMM, IV or MinimumDistance
        Built on one such data set. It is declared anew on each.
    tests : str, list of str, or mapping
        Methods, or a mapping from labels to the options of `GMM.test`.
    null : mapping
        Values by name. A sequence of values gives a power curve, on the same data sets.
    replications : int, default 1000
        The number of data sets.
    alpha : float, default 0.05
        The level of any test that does not give its own.
    seed : int, default 0
        The same seed gives the same result, for any number of workers.
    vectorized : bool, default False
        If true, ``generate(rng, size)`` returns a mapping of size x n columns, and of length-n columns for whatever is
        held fixed. That is much faster.
    n_jobs : int, default 1
        The number of parallel processes, or -1 for all.
    progress : bool, default True
        Show a progress bar after two seconds, on a terminal or in a notebook.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import numpy as np
    >>> import gmmsplit as gs
    >>> def draw(rng):
    ...     z, error, noise = rng.standard_normal((3, 100))
    ...     return {"y": error, "x": 0.1 * z + error + noise, "z": z}
    >>> model = gs.IV("y ~ [x ~ z]", draw(np.random.default_rng(0)))
    >>> gs.simulate(draw, model, "s", {"x": 0}, replications=400).rates["s"]
    (0.04,)
    """
    if not isinstance(model, Model):
        raise SpecificationError(
            "model must be a GMM, IV or MinimumDistance, built on one data set like those that generate returns."
        )
    replications = check_count("replications", replications, 1)
    values = null_by_name(null, model.params)
    if len({len(each) for each in values.values()} - {1}) > 1 or not all(map(len, values.values())):
        raise SpecificationError("The null's sequences must all have the same length, and not be empty.")
    nulls = np.column_stack(np.broadcast_arrays(*values.values()))
    positions = [model._position(name) for name in values]
    named = _options(tests, alpha)
    for options in named.values():
        # A bad option should fail now, and not in a worker.
        procedure = choose_procedure(model._prepared, positions, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GmmsplitWarning)
            procedure.check_samples()
    source = model._prepared.sources.tested
    chosen = {label: _by_small_sample(source, len(positions), options) for label, options in named.items()}
    study = _Study(generate, vectorized, *model._for_simulation(), model.params, positions, chosen, nulls)

    entries = len(model._prepared.rows.used) * (model.provenance.moments + len(model.params) + 2)
    size = int(np.clip(_BATCH_ENTRIES // entries, 1, min(_LARGEST_BATCH, max(50, replications // 4))))
    sizes = [min(size, replications - start) for start in range(0, replications, size)]
    seeds = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(len(sizes))
    with Runner(n_jobs, progress, "Simulating", "replications", replications) as runner:
        counts = np.sum(runner.map(study.run, list(zip(seeds, sizes, strict=True)), sizes, "processes"), axis=0)
    rejected, undefined = counts
    if undefined.any():
        failing = [label for label, row in zip(study.tests, undefined, strict=True) if row.any()]
        warn(f"{listing(failing)}: undefined in up to {undefined.max()} replications, which the rates leave out.")
    with np.errstate(invalid="ignore"):
        rates = rejected / (replications - undefined)
        errors = np.sqrt(rates * (1 - rates) / (replications - undefined))

    def by_test(table: Array) -> ByName[Any]:
        return ByName(zip(study.tests, map(tuple, table.tolist()), strict=True))

    tested = ByName(zip(values, map(tuple, nulls.T.tolist()), strict=True))
    return Simulation(
        tested, by_test(rates), by_test(errors), by_test(undefined), replications, alpha, seed, model.provenance
    )


def _options(tests: Any, alpha: float) -> dict[str, dict[str, Any]]:
    """Return each test's options by its label, from any form of `tests` that `simulate` accepts."""
    named = (
        tests
        if isinstance(tests, Mapping)
        else {str(test): test for test in ([tests] if isinstance(tests, str) else tests)}
    )
    options = {
        str(label): {"alpha": alpha, **(test if isinstance(test, Mapping) else {"method": test})}
        for label, test in named.items()
    }
    if not options or any("method" not in each or set(each) - set(_TEST_OPTIONS) for each in options.values()):
        raise SpecificationError(
            f"tests must list methods, or map labels to a 'method' and its options: {listing(_TEST_OPTIONS)}."
        )
    return options


def _by_small_sample(source: Source, tested: int, options: dict[str, Any]) -> dict[bool, dict[str, Any]]:
    """Return a test's options, for each value that `small_sample` may take.

    `method="auto"` chooses its test from the user's own model. If it also chooses `small_sample`, it does so for each
    data set, since that can depend on the data's leverage.
    """
    stated = options.get("small_sample", UNSTATED)
    values = (False, True) if is_auto(options["method"]) and stated is UNSTATED else (bool(stated),)
    return {each: with_recommendation(source, tested, False, options | {"small_sample": each}) for each in values}


def _signs_of(procedure: Procedure, nulls: Array) -> list[Array]:
    """Return a number for each null and replication: positive if the test rejects, and NaN if it is undefined."""
    rule = procedure.rule()
    replications = np.arange(procedure.test.source.replications)
    pieces = np.array_split(replications, -(-len(replications) // _SEARCHES_AT_ONCE) if rule.searches else 1)

    def signs(null: Array) -> Array:
        return np.concatenate([rule.excess_sign(np.tile(null, (len(piece), 1)), piece) for piece in pieces])

    def signs_or_limits(null: Array) -> Array:
        found = signs(null)
        if not np.isnan(found).all():
            return found
        return np.asarray(np.fmin.reduce([found, *map(signs, nulls_beside(procedure, null))]))

    return [signs_or_limits(null) for null in nulls]


@dataclass(frozen=True)
class _Study:
    """All that a worker needs to run replications: the model's declaration, but neither its data nor its sources."""

    generate: Callable[..., Any]
    vectorized: bool
    as_data: Callable[[Any], Data]
    build: Callable[..., Prepared]
    params: tuple[str, ...]
    tested: list[int]
    tests: dict[str, dict[bool, dict[str, Any]]]
    nulls: Array
    _last: list[tuple[dict[str, Array], Prepared]] = field(default_factory=list)
    """The fixed columns and the model of the last batch, if all its replications shared one design."""

    def run(self, batch: tuple[np.random.SeedSequence, int]) -> Array:
        """Return the counts of rejections and of undefined tests in one batch, as 2 x tests x nulls."""
        seed, size = batch
        data_set, columns = self._draw(np.random.default_rng(seed), size)
        signs = np.full((len(self.tests), len(self.nulls), size), np.nan)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GmmsplitWarning)  # The user's own model has already given these warnings.
            fixed = fixed_columns(columns)
            reused = next((model for known, model in self._last if are_same_columns(known, fixed)), None)
            first = reused or self.build(data=data_set(0))
            names = first.sources.tested.space.names
            if names != self.params:
                raise SpecificationError(
                    f"On the generated data the parameters are {listing(names)}, unlike the model's."
                )
            for members, source in stacked_sources(first, columns, size):
                signs[:, :, members] = self._excess_signs(source)
                # A large design can take longer to prepare than a batch takes to test.
                if fixed and source.samples.design is first.sources.tested.samples.design:
                    self._last[:] = [(fixed, first)]
            # Replications are built one at a time if they could not be stacked, or if stacking gave an undefined
            # result.
            for index in np.flatnonzero(np.isnan(signs).any(axis=(0, 1))).tolist():
                try:
                    model = self.build(data=data_set(index)) if index or reused else first
                    signs[:, :, index] = self._excess_signs(model.sources.tested)[:, :, 0]
                except (DataError, NumericalError):
                    if not index:
                        raise
        return np.array([(signs > 0).sum(axis=2), np.isnan(signs).sum(axis=2)])

    def _excess_signs(self, source: Source) -> Array:
        """Return the numbers of `_signs_of` for every test, as tests x nulls x replications."""
        signs = []
        for choices in self.tests.values():
            options = next(iter(choices.values()))
            if len(choices) > 1:
                options = choices[recommends_small_sample(source, options.get("variant"))]
            own = source.for_small_sample() if options["small_sample"] else source
            signs.append(_signs_of(procedure_on(own, self.tested, False, **options), self.nulls))
        return np.array(signs)

    def _draw(self, rng: np.random.Generator, size: int) -> tuple[Callable[[int], Any], dict[str, Array]]:
        """Draw `size` data sets, and return a function that gives each by its number, and their stacked columns.

        A column is size x n, or 1 x n if it is fixed across data sets. There are none if the data sets cannot be
        stacked.
        """
        if self.vectorized:
            drawn = self.as_data(self.generate(rng, size))
            arrays = (
                {str(name): np.asarray(column) for name, column in drawn.items()} if isinstance(drawn, Mapping) else {}
            )
            if not arrays or any(values.shape[:-1] not in ((), (size,)) for values in arrays.values()):
                raise DataError(
                    f"With vectorized=True, generate must return a mapping of columns of shape ({size}, n) or (n,)."
                )

            def data_set(index: int) -> Any:
                return {name: values[index] if values.ndim == 2 else values for name, values in arrays.items()}

            return data_set, {name: np.atleast_2d(values) for name, values in arrays.items()}
        sets = [self.as_data(self.generate(rng)) for _ in range(size)]
        first = Table(sets[0])
        try:
            stacks = {name: np.array([np.asarray(each[name]) for each in sets]) for name in first.names}
        except (KeyError, ValueError):  # The data sets differ in length or in their columns.
            stacks = {}
        return sets.__getitem__, {
            name: values[:1] if (values == values[0]).all() else values for name, values in stacks.items()
        }
