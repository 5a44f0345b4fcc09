"""Every budget of the search, in one table.

A model's effort follows from what one of its points costs, which is known from its structure. It never depends on a
clock, so the same call gives the same answer on any machine. A count that is a function takes the number of
parameters that are searched.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .._numerics.descent import Stopping
from .._numerics.search import EXACT, ROUGH
from .._sources.source import Source

Count = Callable[[int], int]

ALL = 1000
# The first of these descents finds an end of a piece, to about eight digits. The second only finds the sign of an
# excess.
_TO_AN_END = Stopping(60, 1e-8)
_TO_A_SIGN = Stopping(30, 1e-7, 0.02, 1.0)
# A point that passes over fewer residuals than this costs less than a descent's own arithmetic.
_CHEAP_ENTRIES = 200


@dataclass(frozen=True)
class Budget:
    """What the solver may spend under each null."""

    pool_points: int = 0
    """It starts from so many of the pool's points, beside the user's own and the caller's hints."""
    starts: Count = lambda free: 0
    """It also starts from so many of the best points of a scan."""
    draws: int = 10
    """That scan screens so many points for each start, or 1.6 times as many on a line."""
    fits: int = 0
    """It also starts from least-squares fits under the null, which begin at so many of the pool's points."""
    descents: int = ALL
    """Only so many of the lowest starts get a descent."""
    rough: Stopping = ROUGH
    rounds: int = 1
    """With more than one, the fits scan their whole box, and new starts are drawn while the old ones disagree."""
    finalists: int = 0
    """So many of the lowest minima get a second, exact descent."""
    final: Stopping = EXACT

    @property
    def is_thorough(self) -> bool:
        """Whether it has enough starts to support a rejection by itself."""
        return self.rounds > 1


@dataclass(frozen=True)
class Effort:
    # The solver's budgets, by what the answer is for.
    test: Budget = Budget(pool_points=ALL, starts=lambda free: 4 + 4 * free, fits=6, rounds=3, finalists=8)
    scan: Budget = Budget(pool_points=1, starts=lambda free: 1 + free, fits=1, finalists=2)
    """For one of the many nulls of a scan, which get hints from their neighbours."""
    gap: Budget = Budget(starts=lambda free: 1 + (free == 1), fits=1, rough=Stopping(12, 1e-2, 0.03))
    """For a null outside the pieces of a set that is being traced. It only has to rank such nulls."""
    plot: Budget = Budget(1, lambda free: 1 + (free == 1), fits=1, descents=2, rough=Stopping(12, 5e-3, 5e-3))
    local: Budget = Budget(pool_points=1)
    """For a first try from points that are already known, which settles most nulls that are true."""
    simulated_draws: int = 128
    """Where critical values are simulated, so many points for each free parameter are screened for a larger one."""

    # The pool. These counts take the number of parameters that enter nonlinearly.
    pool_draws: Count = lambda free: min(24 * 3**free, 1500)
    pool_descents: Count = lambda free: min(2 + 5 * free, 24)
    cue_starts: Count = lambda free: min(4 + 2 * free, 16)

    # A set that is traced.
    end: Stopping = _TO_AN_END
    sign: Stopping = _TO_A_SIGN
    pieces_at_once: int = 6
    """So many feasible points are extended together, each to the ends of its piece."""
    crosses_pieces: bool = True
    """Whether they are followed through the pieces that are known, in case their own valley reaches further."""
    gap_nulls: int = 20
    """So many nulls are searched in the gaps at first, and half as many in each later round."""
    beside_ends: Count = lambda free: 2 + free if free > 1 else 1
    """The null just outside each end is searched so many times."""
    valleys: int = 20
    """So many of those searches' minima are then followed, with the null free to move."""
    gap_rounds: int = 10
    tests_ends: bool = True
    """Whether the nulls just outside the ends get a test's own search, if other valleys come close to acceptance."""
    close_calls: int = 6
    """So many nulls that were barely rejected then get it too."""
    inner_nulls: tuple[int, int] = (7, 49)
    """Inside a piece, so many nulls are checked, with those of a grid of so many on the whole axis."""

    # A set or a region that is scanned. Each pair is for a null that is cheap, and one that needs a search or a fit.
    line_nodes: tuple[int, int] = (129, 65)
    region_lines: tuple[int, int] = (65, 17)
    region_nodes: tuple[int, int] = (33, 13)
    curve_nodes: tuple[int, int] = (300, 32)

    counts_calls: bool = False
    """Whether the work is calls of the user's function. The workers then share those, and not the nulls."""


STANDARD = Effort()
CHEAP = replace(STANDARD, gap=replace(STANDARD.gap, starts=lambda free: 2))
SIMULATION = replace(
    STANDARD,
    pool_draws=lambda free: min(6 * 3**free, 375),
    pool_descents=lambda free: min((4 + 5 * free) // 3, 8),
    cue_starts=lambda free: 2,
)
FITTED = replace(
    STANDARD,
    pool_draws=lambda free: min(4 * 2**free, 64),
    pool_descents=lambda free: 1 + 2 * free,
    cue_starts=lambda free: 2,
)
# A function that cannot be traced may be a simulation, or may solve a model, so its calls are what count. A model that
# has few parameters and one good fit gets a lean search. Any other needs the standard one to find all of its set.
MANY_CALLS = replace(STANDARD, pool_draws=lambda free: min(12 * 3**free, 500), counts_calls=True)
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
    return CHEAP if source.cost.entries < _CHEAP_ENTRIES else STANDARD
