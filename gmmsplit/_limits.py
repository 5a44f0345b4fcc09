"""Limits on input, far above real use, so that a mistake is refused at once instead of hanging."""

from ._errors import SpecificationError

EXPRESSION_CHARACTERS = 10_000
EXPRESSION_DEPTH = 24
EXPRESSION_TERMS = 2_000
EXPONENT = 1_000_000
MOMENTS = 2_000
CATEGORY_INSTRUMENTS = 100_000
LINKED_COLUMNS = 10_000
CLUSTER_ENTRIES = 150_000_000
CLUSTER_PAIRS = 60_000_000
LEAVE_OUT_PARAMETERS = 12
COUNTED_ROWS = 5_000_000
PARAMETERS = 100
CONTROLS = 5_000
INDEX_TERMS = 500
ESTIMATES = 500
POINTS = 50_000_000
EMPTY_PERIODS = 2_000_000
REPEATED_SPLITS = 1_000


def check_limit(what: str, count: int, limit: int, remedy: str) -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        raise SpecificationError(f"Too many {what}: {count:,}, and the limit is {limit:,}. {remedy}")


def check_span(span: int, rows: int) -> None:
    """Refuse times so sparse that a covariance over every period would need far more memory than the rows do."""
    remedy = "Give time= a column that counts the periods more coarsely, or use HAC with a Bartlett or Parzen kernel."
    check_limit("periods without a row", span - rows, max(EMPTY_PERIODS, 10 * rows), remedy)
