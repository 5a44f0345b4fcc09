"""Whatever was done to the frame and asked of the fit, `from_fitted` gives the declared model or refuses."""

import numpy as np
import pyfixest as pf
import pytest
from linearmodels import iv as lm
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.fitted.test_from_fitted import panel

pytestmark = [
    pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning"),
    pytest.mark.filterwarnings("ignore:.*singleton"),
]
DATA = panel(600).eval("wage = exp(y / 3)")


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def worked_frame(rng):
    data = pick(rng, DATA, DATA.reset_index(drop=True), DATA.set_axis(DATA["firm"].to_numpy()))
    data = pick(rng, data, data.sample(frac=1, random_state=1), data.sort_values(["year", "firm"]))
    data = pick(rng, data, data[data["pop"] > 1.5], data[data["pop"] > 2.6])
    column = pick(rng, "w", "z1", "y", "x")
    return pick(rng, data, data.assign(**{column: data[column].mask(data["t"] % 11 == 3)}))


def terms(rng):
    """Return the outcome, the controls and the instruments."""
    return (
        pick(rng, "y", "np.log(wage)"),
        pick(rng, "1", "w", "w + C(kind)", "w + np.log(pop)"),
        pick(rng, "z1", "z1 + z2", "z1 + I(z2 ** 3)"),
    )


def assert_same(model, declared):
    assert model.provenance.rows_used == declared.provenance.rows_used
    found, expected = (each.statistic([0, 1], method="clr") for each in (model, declared))
    assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
    assert model.fit().std_errors["x"] == pytest.approx(declared.fit().std_errors["x"], rel=1e-4)


@pytest.mark.parametrize("seed", range(60))
def test_a_pyfixest_fit(seed):
    rng = np.random.default_rng(seed)
    data = worked_frame(rng)
    outcome, controls, instruments = terms(rng)
    effects = pick(rng, [], ["firm"], ["firm", "year"])
    vcov, cov = pick(
        rng,
        ("iid", "homoskedastic"),
        ("hetero", "robust"),
        ({"CRV1": "state"}, gs.Cluster("state")),
        ({"CRV1": "year"}, gs.Cluster("year")),
        ({"CRV1": "firm + year"}, gs.Cluster(["firm", "year"])),
    )
    weights = pick(rng, {}, {"weights": "pop"})
    overrides = pick(rng, {}, {}, {"cov": gs.Cluster("firm")}, {"absorb": "year"}, {"weights": "cases"})
    parts = [f"{outcome} ~ {controls}", *([" + ".join(effects)] if effects else []), f"x ~ {instruments}"]
    fit = pf.feols(" | ".join(parts), data, vcov=vcov, fixef_rm="none", **weights)
    options = {"cov": cov, "absorb": effects or None, **weights, **overrides}
    declared = gs.IV(f"{outcome} ~ {controls} + [x ~ {instruments}]", data, **options)
    is_transformed = any("(" in part for part in parts)
    if "absorb" in overrides and effects and is_transformed:
        with pytest.raises(gs.SpecificationError, match="only net of its own fixed effects"):
            gs.IV.from_fitted(fit, **overrides)
    else:
        assert_same(gs.IV.from_fitted(fit, **overrides), declared)


@pytest.mark.parametrize("seed", range(30))
def test_a_linearmodels_fit(seed):
    rng = np.random.default_rng(seed)
    data = worked_frame(rng).dropna()
    data = data if data.index.is_unique else data.reset_index(drop=True)
    outcome, controls, instruments = terms(rng)
    formula = f"{outcome} ~ 1 + {controls} + [x ~ {instruments}]"
    settings, cov = pick(
        rng,
        ({"cov_type": "unadjusted"}, "homoskedastic"),
        ({"cov_type": "robust"}, "robust"),
        ({"cov_type": "clustered", "clusters": data["state"]}, gs.Cluster("state")),
    )
    weights = pick(rng, None, data["pop"])
    fit = lm.IV2SLS.from_formula(formula, data, weights=weights).fit(debiased=pick(rng, False, True), **settings)
    overrides = pick(rng, {}, {"cov": gs.Cluster(data["firm"].sort_index())}, {"absorb": data["year"]})
    declared = gs.IV(formula, data, **{"cov": cov, "weights": weights, **overrides})
    assert_same(gs.IV.from_fitted(fit, **overrides), declared)
