"""GMM's weights, against repeated rows and against IV's."""

import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import all_statistics
from tests.index_examples import ADDED, MULTIPLIED, POINTS, WHOLE_SAMPLE, counts, model


@pytest.mark.parametrize("cov", ["robust", "homoskedastic", gs.Cluster("cluster")], ids=str)
@pytest.mark.parametrize(
    "build",
    [
        lambda data, **options: model(ADDED, data, **options),
        lambda data, **options: model(
            [MULTIPLIED, "took - b * x - xc"], data, controls={"xb": "age", "xc": "year"}, **options
        ),
        lambda data, **options: model(
            ["y - b * x - xb", "took - b * x - xc"], data, controls={"xb": "C(state)", "xc": "age"}, **options
        ),
        lambda data, **options: gs.GMM(
            "y - a * exp(b * x)",
            data,
            {"b": (-1, 1), "a": (0, 9)},
            instruments=["1", "z1", "z2"],
            strong="a",
            **options,
        ),
        lambda data, **options: model("(y + age <= b * x + xb) - 0.5", data, **options),
    ],
)
def test_frequency_weights_are_repeated_rows(build, cov):
    data = counts(rows=300).eval("cluster = index % 40")
    found, expected = (
        build(data, weights="w", weight_type="frequency", cov=cov),
        build(data.loc[data.index.repeat(data["w"])], cov=cov),
    )
    methods = ["s"] if found._prepared.sources.full.jumps else WHOLE_SAMPLE
    assert_allclose(all_statistics(found, POINTS, methods), all_statistics(expected, POINTS, methods), rtol=1e-4)
    if not found._prepared.sources.full.jumps:
        assert_allclose(*([fit.params["b"], fit.std_errors["b"]] for fit in (found.fit(), expected.fit())), rtol=1e-5)


@pytest.mark.parametrize("weight_type", ["analytic", "frequency"])
@pytest.mark.parametrize("cov", ["robust", "homoskedastic", gs.Cluster("state")], ids=str)
def test_weights_mean_what_they_do_in_iv(cov, weight_type):
    data = counts().eval("w = w.where(index > 3) * (index % 10 > 0)")
    options = {"weights": "w", "weight_type": weight_type, "cov": cov, "split": gs.Split.random()}
    expected = gs.IV("y ~ age + [x ~ z1 + z2]", data, **options)
    strong = gs.GMM(
        "y - a - c * age - b * x", data, list("bac"), instruments=["1", "age", "z1", "z2"], strong=["a", "c"], **options
    )
    for found in (strong, model("y - b * x - xb", data, "age", **options)):
        assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-7)
        assert_allclose(found.fit().params["b"], expected.fit("two-step").params["x"], rtol=1e-7)
        assert (found.provenance.rows_dropped, found.provenance.rows_excluded) == (4, 59)
