"""Every budget of the search, in one table.

A model's effort follows from what one of its points costs, which is known from its structure. It never depends on a
clock, so the same call gives the same answer on any machine. A count that is a function takes the number of
parameters that are searched.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .._numerics.descent import Stopping
from .._numerics.search import EXACT, ROUGH
from .._summaries.source import Source

Count = Callable[[int], int]

ALL = 1000
# This stops as soon as the sign of the least excess is clear.
SIGN = replace(EXACT, iterations=30, tolerance=1e-7, relative=0.02)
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
    gap_nulls: int = 20
    """So many nulls are searched in the gaps at first, and half as many in each later round."""
    beside_ends: Count = lambda free: 2 + free if free > 1 else 1
    """The null just outside each end is searched so many times."""
    valleys: int = 20
    """So many of those searches' minima are then followed, with the null free to move."""
    gap_rounds: int = 10
    inner_nulls: tuple[int, int] = (7, 49)
    """Inside a piece, so many nulls are checked, with those of a grid of so many on the whole axis."""

    # A set or a region that is scanned. Each pair is for a null that is cheap, and one that needs a search or a fit.
    line_nodes: tuple[int, int] = (129, 65)
    region_lines: tuple[int, int] = (65, 17)
    region_nodes: tuple[int, int] = (33, 13)
    curve_nodes: tuple[int, int] = (300, 32)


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


def effort_for(source: Source) -> Effort:
    if source.cost.is_fitted:
        return FITTED
    if source.replications > 1:
        return SIMULATION
    return CHEAP if source.cost.entries < _CHEAP_ENTRIES else STANDARD
