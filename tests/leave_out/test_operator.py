"""The sparse operator against its dense definition, on every route that a large design can take."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmmsplit._design import sparse_span
from gmmsplit._design.sparse_span import SparseColumns, raw_columns
from gmmsplit._leave_out import clusters, pairs
from gmmsplit._leave_out.operator import LeaveOutOperator
from tests.leave_out.literal import Literal, courts, indicators


@pytest.fixture(params=["one piece", "dense pieces", "sparse pieces"])
def route(request, monkeypatch):
    """Make a small design take the routes of a large one: pieces, a border, chunks and bases for its clusters."""
    if request.param != "one piece":
        for name, value in {"_FEW_COLUMNS": 0, "_COLUMNS_IN_PIECE": 4, "_COST_OF_AN_ENTRY": 1e4}.items():
            monkeypatch.setattr(sparse_span, name, value)
        monkeypatch.setattr(clusters, "_SMALL_CLUSTER", 3)
        monkeypatch.setattr(clusters, "CHUNK_ENTRIES", 100)
        monkeypatch.setattr(pairs, "CHUNK_ENTRIES", 50)
        monkeypatch.setattr(pairs, "_MOST_KEPT_ENTRIES", 0)
    if request.param == "sparse pieces":
        monkeypatch.setattr(sparse_span, "_DENSE_SHARE", 0.95)
    return request.param


def assert_is_literal(operator, literal):
    rows = len(literal.a)
    assert operator.span.instruments == literal.k and operator.leftover < 1e-8
    assert_allclose(operator(np.eye(rows)), literal.a, atol=1e-7)
    series = np.random.default_rng(0).standard_normal((2, rows))
    products = np.array(
        [[literal.sums @ (a[:, None] * literal.a * b) @ literal.sums.T for b in series] for a in series]
    )
    expected = np.einsum("abij,cdij->abcd", products, products)
    for batch in (series[None], np.array([series, series])):
        assert_allclose(pairs.PairSums(operator)(batch)[-1], expected, atol=1e-6)


@pytest.mark.parametrize("cluster", [None, "shift"])
def test_the_operator_and_its_pair_sums_are_the_literal_ones(route, cluster):
    data = courts()
    controls = [indicators(data["court"]), data[["age"]].to_numpy()]
    instruments = [indicators(data["judge"]), data[["weight"]].to_numpy()]
    codes = None if cluster is None else indicators(data[cluster]).argmax(axis=1)
    operator = LeaveOutOperator(SparseColumns.of(controls, instruments), codes)
    assert (len(operator.span.pieces) > 1) == (route != "one piece")
    assert_is_literal(operator, Literal(np.hstack(controls), np.hstack(instruments), codes))


@pytest.mark.parametrize("weighted", [False, True])
def test_repeated_rows_are_handled_by_cell(route, weighted):
    data = courts()
    scale = np.sqrt(data["weight"].to_numpy()) if weighted else np.ones(len(data))
    judge = data["judge"].to_numpy()
    cells = np.column_stack([np.sin(np.arange(15)), np.eye(15)])
    names = ["seniority", *(f"judge[{j}]" for j in range(15))]
    operator = LeaveOutOperator(raw_columns(cells, names, judge, 1, data["court"].to_numpy()[None], scale, None), None)
    controls = np.hstack([indicators(data["court"]), cells[judge, :1]])
    assert_is_literal(operator, Literal(scale[:, None] * controls, scale[:, None] * cells[judge, 1:]))


def test_dividing_clusters_between_pieces_is_exact_without_a_border(monkeypatch):
    for name, value in {"_FEW_COLUMNS": 0, "_COLUMNS_IN_PIECE": 4, "_WIDEST_FOR_CLUSTERS": 0}.items():
        monkeypatch.setattr(sparse_span, name, value)
    data = courts()
    effects, judges = indicators(data["court"]), indicators(data["judge"])
    region = indicators(data["region"]).argmax(axis=1)
    operator = LeaveOutOperator(SparseColumns.of([effects], [judges]), region)
    assert len(operator.span.pieces) == 5
    assert_allclose(operator(np.eye(len(data))), Literal(effects, judges, region).a, atol=1e-7)
