"""What a reader needs to be told about a result, in plain words."""

from collections.abc import Iterable, Mapping

from .._covariances.support import ThinSupport
from .._errors import listing
from .._notes import Note, aside, detail
from .._sources.source import Source

PLUGIN = (
    "A plug-in test assumes that the other parameters are strongly identified. If they are weak it can "
    "reject too often: its size is not guaranteed. Use nuisance='robins' or 'projection' for that."
)
REPEATED = detail(
    "The statistic is the median split's, against its critical value at half the level; its p-value is doubled."
)
NUISANCE_AT_INFINITY = "The deciding value of the other parameters is at infinity; the one shown is merely far out."
ENDS_ON_NUISANCE_BOUND = aside(
    "An end of the set is decided by the bounds of the other parameters, so report them with it. Wider bounds could "
    "enlarge the set.",
    plain="An end of the set is decided by the bounds of the other parameters. Wider bounds could enlarge the set.",
)
NUISANCE_UNDEFINED = (
    "The statistic is undefined at some values of the other parameters, where the moments are not finite or a matrix "
    "is singular. Rejections rest on the remaining values."
)
LIMIT_AT_NULL = aside(
    "The moments are defined at this null, but the statistic is not, as when a parameter drops out of the model there. "
    "This is its limit, from the side with the larger p-value, so the decision is that of the confidence set."
)
EMPTY_BUT_UNDEFINED = (
    "No value was accepted. But the model was undefined at some of the points that were tried, so this does not show "
    "that the data reject it."
)
SEARCH_IN_DOUBT = (
    "The search's starts ended at different minima, and few at the lowest, so it may have missed a lower one: the "
    "rejections are in doubt. Give the model plausible points with start=, or narrower bounds."
)
PARTLY_UNDEFINED = (
    "The statistic is undefined on part of the range, where the moments are not finite or a matrix is singular. Those "
    "values are left out of the set, but were not rejected."
)
INDEFINITE = (
    "The two-way covariance is not positive definite at some values, so the test is undefined there. Those values were "
    "not rejected, and stay in the set. small_sample=True uses a covariance that cannot fail."
)
FALLBACK = (
    "The two-way covariance is not positive definite at some of the points that were searched. There the test used the "
    "sum of the two one-way covariances, which errs on the safe side. small_sample=True cannot fail so."
)
F_FALLBACK = detail(
    "The first stage's two-way covariance is not positive definite, so the F statistics use the sum of the two one-way "
    "covariances."
)
UNITS = (
    "These moments have no instruments to set their scale, so the first step weights them equally, and the two-step "
    "estimate depends on their units. The estimators 'cue' and 'iterated' do not."
)
NOT_ARELLANO_BOND = (
    "The first step has the weights of 2SLS, and not Arellano and Bond's, so this estimate differs from xtabond2's and "
    "can be much more biased. DynamicPanel gives theirs. The robust tests and sets need no first step."
)
REPEATED_OWN_MOMENTS = detail(
    "Once they are summed within clusters, some of the controls' own moments repeat others. So those moments only "
    "determine the controls, and are dropped from the estimate's weights."
)
ROUGH = (
    "The statistic jumps slightly from point to point, as it does for a simulation with thresholds, so the ends are "
    "good to about 1% of the set's width."
)
RAGGED = detail(
    "The statistic is a step function, so accepted and rejected values alternate near the set's edge. Those small gaps "
    "are closed, and right at the edge a test may differ."
)
PROJECTED = detail(
    "The function involves every parameter, so its set is its range over their joint set. That is a projection, "
    "whatever nuisance= is."
)
FUNCTION_UNDEFINED = "The function is undefined at some accepted values of its parameter, which the set leaves out."
UNRESOLVED = "The statistic is too rough to trace fully, so the set's boundary is approximate."
INTERPOLATED = detail(
    "Critical values are interpolated between simulated ones, so right at the boundary a test may differ."
)
UNBOUNDED = aside(
    "The set is unbounded: the data cannot rule out arbitrarily large values. That is the mark of weak "
    "identification, and the set should be reported as it is.",
    plain="The set is unbounded.",
)
UNBOUNDED_UNLIKE_S = aside(
    "The set is unbounded, although the plain S test rejects its far values. So its reach comes from the choice of "
    "test, and does not show that the data are silent there."
)
OFFER_OF_LEAVE_OUT = " If effects differ across valid instruments, method='jlm' gives a set for what 2SLS estimates."
UNBOUNDED_PLAIN = aside("The set is unbounded.")
TOUCHES_BOUNDS_PLAIN = aside("The set reaches the edge of the search, and may go on beyond it.", "bounds")
POLE = aside(
    "The set is unbounded because the function has a pole, such as a zero denominator, among the accepted values."
)
TOUCHES_BOUNDS = aside(
    "The set reaches the edge of the search, and may go on beyond it. If the values beyond are implausible, report "
    "the set as cut off there; otherwise widen the bounds.",
    "bounds",
    plain=TOUCHES_BOUNDS_PLAIN,
)
MARKED_END = Note(
    "An end marked * comes from a bound of the search, on that parameter or another, and not from the data alone.",
    topic="bounds",
)
SEVERAL_PIECES = aside(
    "The set has several pieces. Report them all: the values between them are rejected.",
    plain="The set has several pieces.",
)
PIECES_AND_UNDEFINED = aside(
    "The set has several pieces. Report them all, and the undefined values that part them.",
    plain="The set has several pieces.",
)
_UNDEFINED_CAUSES = (
    "The moments overflow, their covariance is singular (an exact fit, or instruments that are non-zero in "
    "very few rows or clusters), or the Jacobian has lost rank."
)


def undefined_causes(source: Source) -> str:
    raised = " The same follows if the moment function raises, or returns NaN." if source.cost.calls_function else ""
    return _UNDEFINED_CAUSES + raised + source.covariance().singular_hint()


def applicable(notes: Mapping[str, object]) -> list[str]:
    """Return the notes whose conditions hold."""
    return [note for note, condition in notes.items() if condition]


def nuisance_on_bound(values: str) -> str:
    return f"The test is decided at {values}. The result depends on the bounds, and wider ones could change it."


def nuisance_inside(on_bound: bool) -> str:
    where = "" if on_bound else "No other parameter is on its own bound there. "
    return f"{where}If such values are implausible, narrower bounds for the other parameters may shorten the set."


def unbounded_though_strong(first_stage_f: float, sample: str) -> str:
    return aside(
        f"The set is unbounded, although the first-stage F is {first_stage_f:,.0f}. On these {sample}, the test has "
        "too little power to reject even a very false null."
    )


def empty(tests_fit: bool, bounded: bool, offer: str = "") -> str:
    where = "within the bounds " if bounded else ""
    cause = (
        "This test also checks the overidentifying restrictions, so that is evidence against the model"
        + (" or the bounds" if bounded else "")
        if tests_fit
        else "The model may be misspecified" + (", or the bounds too narrow" if bounded else "")
    )
    return Note(
        f"The set is empty: every value {where}is rejected. {cause}; it is not a precise estimate.{offer}", topic="fit"
    )


def zero_moments(instruments: Iterable[str]) -> str:
    return (
        "Dropped instruments whose moments are zero at every value, since they vary only in rows where the controls "
        f"fit the outcome and the regressors exactly: {listing(instruments)}."
    )


def model_rejected(least: float, critical: float, bounded: bool, offer: str) -> str:
    return Note(
        f"The S test rejects the model itself: its least value{' within the bounds' * bounded} is {least:.3g}, against "
        f"a critical value of {critical:.3g}. This result takes the model for granted, so it may look precise and be "
        f"wrong. Question the instruments, the specification, and whether the effect is the same for everyone.{offer}",
        topic="fit",
    )


def rejects_model(note: str) -> bool:
    """Return whether this note says that no value of the parameters fits."""
    return isinstance(note, Note) and note.topic == "fit"


def contradicted_wald(names: Iterable[str]) -> str:
    facts = (
        f"The robust sets contradict the Wald interval for {' and '.join(names)}: one of them rejects much of it, or "
        "reaches far beyond it."
    )
    return Note(
        f"{facts} Standard errors are reliable only under strong identification; report the robust sets.",
        plain=f"{facts} The model is rejected, and that can part the two however strong the identification is.",
    )


def skewed_moments(label: str, moments: int, sample: str, has_cure: bool) -> str:
    cure = "The CLR and K tests with small_sample=True allow for this." if has_cure else "Use fewer moments."
    return Note(
        f"The {moments} moments are too skewed for {sample}, as a discount factor's pricing errors often are. The "
        f"{label} test may reject too often: in such simulations a 5% test rejected up to 40% of true nulls. {cure}",
        topic="skew",
    )


def j_is_least_s(is_centered: bool) -> str:
    return detail(
        f"J is the least value of S with {'a centred' if is_centered else 'an uncentred'} covariance. Unlike the "
        "two-step criterion, it stays valid if a parameter is weakly identified."
    )


def j_lacks_power(moments: int, sample: str) -> str:
    return (
        f"With an uncentred covariance of {moments} moments on {sample}, J can hardly reject even a very false model. "
        "Use small_sample=True."
    )


def incidental_bias(length: float) -> str:
    return (
        "The controls or fixed effects have too few rows each for this nonlinear model. Fitting them biases the "
        f"moments by about {length:.1f} standard errors, and more units make that worse. This is the incidental "
        "parameter problem: estimates, tests and sets may all miss the truth. Use moments that remove the effects, as "
        "in the manual's recipe for short count panels."
    )


def low_level(alpha: float) -> str:
    return f"alpha={alpha:g} gives a {100 * (1 - alpha):g}% set. For a {100 * alpha:g}% set, use alpha={1 - alpha:g}."


def cannot_reject(label: str, ceiling: float, critical: float, sample: str, only_one_step: bool) -> str:
    effect = (
        "that step of the test rejects nothing, which leaves it little power"
        if only_one_step
        else "the test cannot reject any null on any data"
    )
    return Note(
        f"With an uncentred covariance on {sample}, the {label} statistic cannot exceed {ceiling:.3g}, and its "
        f"critical value is {critical:.3g}. So {effect}. Use small_sample=True, or fewer moments.",
        topic="ceiling",
    )


def miscalibrated(label: str, alpha: float, size: float, sample: str, moments: int) -> str:
    kind, effect = ("conservative", "sets are too wide") if size < alpha else ("bold", "sets are too narrow")
    return Note(
        f"For {moments} moment{'' if moments == 1 else 's'} and {sample}, chi-squared critical values are too {kind} "
        f"for this covariance: a {100 * alpha:g}% {label} test rejects roughly {100 * size:.1f}% of true nulls, and "
        f"{effect}. Use small_sample=True.",
        topic=kind,
    )


def noisy_weights(overidentified: int, sample: str, share: float, has_panel_lags: bool) -> str:
    cure = "DynamicPanel gives Windmeijer's correction" if has_panel_lags else "small_sample=True allows for that"
    return (
        f"With {overidentified} more moments than parameters, and {sample}, the estimated weights are noisy. The "
        f"standard errors take them as known, and so are too small, by {min(share, 0.9):.0%} or more. {cure}."
    )


def inflated_f(instruments: int, sample: str) -> str:
    return (
        f"With {instruments} instruments for {sample}, a robust first-stage F is too large, and can be far above 10 "
        "for instruments that are only noise. Do not take it for evidence of their strength."
    )


def crowded_panel(moments: int, sample: str, cure: str) -> str:
    return (
        f"With {moments} moments for {sample}, this test may reject too often. In simulations with 36 lags for 100 "
        f"units, a 5% S test with small_sample=True rejected 10% of true nulls, and CLR 8.6%. {cure}"
    )


def second_order_correlation(z: float) -> str:
    return (
        f"The differenced residuals are correlated two periods apart (z = {z:.2f}). If the errors in levels are "
        "serially correlated, the shortest lags are not valid instruments. Start them a period later, or add a lag to "
        "the equation. This test assumes strong identification."
    )


def too_persistent(autocorrelation: float, share: float, remedy: str) -> str:
    return (
        f"The moments are persistent: at the first-step estimate their autocorrelation is about {autocorrelation:.2f}. "
        f"This covariance, with its lags or terms, may then capture only {share:.0%} of their long-run variance, so "
        f"that tests reject too often. {remedy}"
    )


def heavy_rows(share: float) -> str:
    return (
        f"The weights are so unequal that the controls absorb about {share:.0%} of the moments' variance, mostly in a "
        "few heavy rows. The correction for leverage makes up for only part of that, so tests may reject too often. "
        "Compare the result without weights, or with fewer controls."
    )


def thin_support(found: ThinSupport) -> str:
    names = listing(found.instruments, 3)
    count = f"{found.effective:.1f} of the {found.groups:,}"
    subject = (
        f"The instruments {names} each vary in very few {found.kind}: in effect, as few as {count}"
        if len(found.instruments) > 1
        else f"{f'The instrument {names}' if names else 'A combination of the instruments'} varies in very few "
        f"{found.kind}: in effect, {count}"
    )
    return (
        f"{subject}. The covariance cannot measure the noise of such a moment. Standard errors, and any interval "
        "built on them, can then be far too small, and F statistics far too large. The robust tests have little power "
        f"or miss their size. Use instruments that vary in more {found.kind}, or a covariance that assumes more."
    )


def nearly_singular(share: float) -> str:
    return (
        f"The covariance is nearly singular: a combination of the restrictions has {share:.1g} of the variance that "
        "uncorrelated estimates would give it. Tests weight that direction heavily, so they reject too often if the "
        "estimates are not quite normal in it, as when many responses come from a VAR with fewer parameters. Match "
        "fewer estimates, or the underlying ones."
    )


def absorbed_parameters(names: Iterable[str]) -> str:
    return (
        f"Not identified: {listing(names)}. The controls make up for any change in it, as fixed effects do for a "
        "regressor that is constant within their groups. No test, set or estimate says anything about it."
    )


def separated(rows: int, terms: list[str], residual: str | None) -> str:
    """Return the note on separated rows. `residual` names the one residual that loses them, unless all do."""
    return detail(
        f"Left {rows:,} separated rows out{f' of {residual}' if residual else ''}: the controls could fit them only "
        f"with an infinite coefficient on {listing(terms, 5)}. This happens where the outcome is always zero, or "
        "always one."
    )


def freed(names: Iterable[str]) -> str:
    return detail(f"For this set alone, {listing(names)} is not concentrated out, but is a parameter like the others.")


def distortion_cutoff(cutoff: float, is_least: bool, alpha: float, wald: str) -> str:
    facts = f"The distortion cutoff is {cutoff:.0%}"
    if is_least:
        facts += ", its least value: the data show no sign of weak identification."
        advice = f"Reporting the {wald}, on these grounds keeps the coverage above {100 * (1 - alpha - cutoff):.3g}%."
        return Note(f"{facts} {advice}", plain=facts)
    advice = f"trust the {wald}, only if you can accept a coverage as low as {1 - alpha - cutoff:.0%}"
    return Note(f"{facts}: {advice}. Otherwise report this set.", plain=f"{facts}.")
