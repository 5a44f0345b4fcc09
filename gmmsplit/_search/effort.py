"""Every budget of the search, in one table.

A model's *effort* is its set of budgets. It follows from the cost of evaluating the model at one point, which is known
from its structure. It never depends on a clock, so the same call gives the same answer on any machine. A count that is
a function takes the number of parameters that are searched.

The *pool* is the model's stock of starting points (`pool.py`), and a *descent* is a local minimisation from one start.
The *excess* is negative at the points that a test accepts, which are called *feasible* (`problem.py`). A *piece* is one
interval of a confidence set, and a *gap* is a stretch outside the pieces (`_inversion/tracer.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .._numerics.descent import Stopping
from .._numerics.search import EXACT, ROUGH
from .._sources.source import Source

Count = Callable[[int], int]

# This count is larger than any that occurs, so it stands for no limit.
ALL = 1000
# This stopping rule finds an end of a piece, to about eight digits.
_TO_AN_END = Stopping(60, 1e-8)
# This stopping rule only finds the sign of an excess, so it can stop much earlier.
_TO_A_SIGN = Stopping(30, 1e-7, 0.02, 1.0)


@dataclass(frozen=True)
class Budget:
    """The numbers of starts and descents that the solver may spend under each null."""

    pool_points: int = 0
    """The number of the pool's points that are starts, beside the user's own points and the caller's hints."""
    starts: Count = lambda free: 0
    """The number of further starts, which are the best points of a scan of the free parameters."""
    draws: int = 10
    """The number of points that the scan screens for each start. The scan of a line takes 1.6 times this number."""
    fits: int = 0
    """The number of the pool's points from which least-squares fits under the null begin, to give further starts."""
    descents: int = ALL
    """The largest number of starts that get a descent. Those with the lowest excess are chosen."""
    rough: Stopping = ROUGH
    """The stopping rule of the first descents, which only have to rank the local minima."""
    rounds: int = 1
    """The largest number of rounds of new starts, which are drawn for as long as the earlier starts disagree.

    With more than one round, the least-squares fits also scan their whole box.
    """
    finalists: int = 0
    """The number of the lowest minima that get a second, more accurate descent."""
    final: Stopping = EXACT
    """The stopping rule of that second descent."""

    @property
    def is_thorough(self) -> bool:
        """Whether the budget has enough starts to support a rejection by itself."""
        return self.rounds > 1


@dataclass(frozen=True)
class Effort:
    """All the budgets for one kind of model. The defaults are the standard effort."""

    # The solver has one budget for each purpose.
    test: Budget = Budget(pool_points=ALL, starts=lambda free: 4 + 4 * free, fits=6, rounds=3, finalists=8)
    """The budget for a single test, whose rejection must be reliable."""
    scan: Budget = Budget(pool_points=1, starts=lambda free: 1 + free, fits=1, finalists=2)
    """The budget for one of the many nulls of a scan, which get hints from their neighbours."""
    gap: Budget = Budget(starts=lambda free: 1 + (free == 1), fits=1, rough=Stopping(12, 1e-2, 0.03))
    """The budget for a null outside the pieces of a set that is being traced. It only has to rank such nulls."""
    plot: Budget = Budget(1, lambda free: 1 + (free == 1), fits=1, descents=2, rough=Stopping(12, 5e-3, 5e-3))
    """The budget for one null of a plotted curve, which needs few digits."""
    local: Budget = Budget(pool_points=1)
    """The budget for a first try from points that are already known, which settles most nulls that are true."""
    simulated_draws: int = 128
    """The number of points for each free parameter that are screened for a larger simulated critical value."""

    # The next counts are for building the pool.
    pool_draws: Count = lambda free: min(24 * 3**free, 1500)
    """The number of random points that a least-squares fit screens, given the number of nonlinear parameters."""
    pool_descents: Count = lambda free: min(2 + 5 * free, 24)
    """The number of those points from which the fit descends, given the number of nonlinear parameters."""
    cue_starts: Count = lambda free: min(4 + 2 * free, 16)
    """The number of starts that a scan adds to the minimisation of S, given the number of all the parameters."""

    # The next settings are for a set that is traced.
    end: Stopping = _TO_AN_END
    """The stopping rule of a descent that extends a piece to its end."""
    sign: Stopping = _TO_A_SIGN
    """The stopping rule of a descent that only has to find out whether it can reach a feasible point."""
    pieces_at_once: int = 6
    """The number of feasible points that are extended together, each to the ends of its piece."""
    crosses_pieces: bool = True
    """Whether a point is extended through the known pieces, in case its own local minimum stays feasible further."""
    gap_nulls: int = 20
    """The number of nulls that are searched in the gaps in the first round. Each later round takes half as many."""
    beside_ends: Count = lambda free: 2 + free if free > 1 else 1
    """The number of times that the null just outside each end is searched."""
    valleys: int = 20
    """The number of local minima from those searches that then get a descent in which the null is free to move."""
    gap_rounds: int = 10
    """The largest number of rounds in the search of the gaps."""
    tests_ends: bool = True
    """Whether the nulls just outside the ends get the `test` budget, if other local minima are nearly feasible."""
    close_calls: int = 6
    """The number of barely rejected nulls that are then also searched again with the `test` budget."""
    inner_nulls: tuple[int, int] = (7, 49)
    """The number of nulls checked inside each piece, and the size of a grid on the axis whose nulls are checked too."""

    # The next counts are for sets, regions and curves that are scanned. In each pair, the first count applies if a null
    # is cheap, and the second if it needs a search or a fit.
    line_nodes: tuple[int, int] = (129, 65)
    """The number of evenly spaced nulls with which the scan of a set begins."""
    region_lines: tuple[int, int] = (65, 17)
    """The number of parallel lines with which the scan of a region begins."""
    region_nodes: tuple[int, int] = (33, 13)
    """The number of evenly spaced nulls with which each of those lines begins."""
    curve_nodes: tuple[int, int] = (300, 32)
    """The number of nulls at which a p-value curve is evaluated."""

    counts_calls: bool = False
    """Whether calls of the user's function dominate the cost. The workers then share the calls, and not the nulls."""


STANDARD = Effort()
# A simulation builds a pool for every replication, so each pool is smaller.
SIMULATION = replace(
    STANDARD,
    pool_draws=lambda free: min(6 * 3**free, 375),
    pool_descents=lambda free: min((4 + 5 * free) // 3, 8),
    cue_starts=lambda free: 2,
)
# When every point needs a fit of its own, the pool is built from far fewer points.
FITTED = replace(
    STANDARD,
    pool_draws=lambda free: min(4 * 2**free, 64),
    pool_descents=lambda free: 1 + 2 * free,
    cue_starts=lambda free: 2,
)
# A function that cannot be converted to SymPy may run a simulation or solve a model, so the number of its calls is the
# cost. Such a model needs nearly the standard search to find all of its set, unless it qualifies for `FEW_CALLS`.
MANY_CALLS = replace(STANDARD, pool_draws=lambda free: min(12 * 3**free, 500), counts_calls=True)
# This lean search is enough for such a function if it has few parameters and only one good fit.
FEW_CALLS = Effort(
    test=Budget(pool_points=ALL, starts=lambda free: 1 + free, draws=6, fits=1, rounds=3, finalists=2),
    scan=Budget(pool_points=1, starts=lambda free: 1, draws=5, finalists=1),
    gap=Budget(starts=lambda free: 1, draws=5, fits=1, descents=2, rough=Stopping(6, 3e-2, 0.1)),
    plot=Budget(pool_points=1, descents=1, rough=Stopping(8, 5e-3, 5e-3)),
    simulated_draws=16,
    pool_draws=MANY_CALLS.pool_draws,
    pool_descents=lambda free: 2 + 2 * free,
    cue_starts=lambda free: 1,
    sign=Stopping(12, 1e-5, 0.1, 1.0),
    pieces_at_once=2,
    gap_nulls=8,
    valleys=6,
    inner_nulls=(4, 0),
    line_nodes=(33, 17),
    region_lines=(17, 9),
    region_nodes=(13, 9),
    curve_nodes=(48, 16),
    counts_calls=True,
)
# With more parameters than this to search, a called function gets `MANY_CALLS`.
MOST_PARAMETERS_FOR_FEW_CALLS = 4


def for_rough_scores(effort: Effort) -> Effort:
    """Return the effort for scores that jump.

    Each step then takes twice the calls, and descents do not converge, so they are cut short and restarted instead.
    """
    return replace(
        effort,
        gap=replace(effort.gap, descents=1, rough=replace(effort.gap.rough, iterations=4)),
        end=replace(effort.end, iterations=16),
        sign=replace(effort.sign, iterations=6),
        pieces_at_once=1,
        crosses_pieces=False,
        gap_nulls=effort.gap_nulls // 2,
        valleys=effort.valleys // 2,
        gap_rounds=3,
        tests_ends=False,
    )


def effort_for(source: Source) -> Effort:
    """Return the effort that the source's structure calls for. Its pool may raise `FEW_CALLS` to `MANY_CALLS`."""
    if source.cost.calls_function:
        return (
            FEW_CALLS
            if len(source.space) - len(source.guide.settled_parameters) <= MOST_PARAMETERS_FOR_FEW_CALLS
            else MANY_CALLS
        )
    if source.cost.is_fitted:
        return FITTED
    if source.replications > 1:
        return SIMULATION
    return STANDARD
