"""What the size study needs to know about a design, and the pieces that several designs share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

# A comfortable design has ample data and no known hazard, so a warning there is noise.
COMFORTABLE = "comfortable"
DEMANDING = "demanding"
# The manual lists these as limits: no test of the package keeps its size in them.
LIMIT = "limit"
# The default misses its size here, and warns too seldom. The manual gives the figures.
EXCEPTION = "exception"


class Sample(NamedTuple):
    data: object
    declare: Callable
    """It returns the model on those data, declared as the manual advises."""


def declared(model_class, moments, data, *arguments, **options):
    return Sample(data, partial(model_class, moments, data, *arguments, **options))


@dataclass(frozen=True)
class Design:
    label: str
    draw: Callable
    """Given a NumPy generator, it returns a `Sample`."""
    truth: dict
    shift: float
    """How far the false null lies from the truth, in the last parameter of `truth`."""
    kind: str = DEMANDING
    sets: int = 100
    """In how many of the draws the whole set is found. A searched set costs as much as a hundred tests."""
    notes: int = 200
    """In how many the notes are read."""
    times: int = 1
    """A cheap design has this many times the study's draws."""

    @property
    def name(self):
        return list(self.truth)[-1]

    @property
    def false_null(self):
        return self.truth | {self.name: self.truth[self.name] + self.shift}


def normal_quantiles(count):
    return ndtri((np.arange(count) + 0.5) / count)


def within(values, group):
    """Return the values less their group's mean."""
    means = np.bincount(group, values) / np.bincount(group)
    return values - means[group]


def numbered(*keys):
    """Number the distinct combinations of the keys from 0."""
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def columns(prefix, matrix):
    return {f"{prefix}{j}": column for j, column in enumerate(matrix.T)}


def terms(prefix, count):
    return " + ".join(f"{prefix}{j}" for j in range(count))


def correlated(first, second, correlation):
    """Return an error with this correlation with `first`, given two independent ones of unit variance."""
    return correlation * first + np.sqrt(1 - correlation**2) * second
