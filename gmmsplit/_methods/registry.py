"""Every test, and the one place where `method=` and `variant=` are resolved."""

from typing import Final, Literal

from .._errors import SpecificationError, listing, unknown_name
from . import crrz2007, sun2018, wright2008
from .base import JointTest
from .bootstrap import BootstrapS
from .clr import CLRTest
from .css import CSSTest
from .jar import JackknifeTest
from .jlm import LeaveOutTest
from .k import KTest
from .kj import KJTest
from .lc import LCTest
from .qll import QLLTest
from .s import STest
from .split import SplitTest

# The tests are listed in the order in which summaries show them.
TESTS: list[type[JointTest]] = [
    STest,
    KTest,
    CLRTest,
    SplitTest,
    CSSTest,
    KJTest,
    LCTest,
    QLLTest,
    JackknifeTest,
    LeaveOutTest,
]
VARIANTS: list[type[JointTest]] = [
    BootstrapS,
    *(wright2008.WrightS, wright2008.WrightK, wright2008.WrightCLR, wright2008.WrightSplit, wright2008.WrightCSS),
    *(crrz2007.CrrzS, crrz2007.CrrzK, crrz2007.CrrzSplit),
    *(sun2018.SunS, sun2018.SunK, sun2018.SunLC),
]
ALIASES: dict[str, type[JointTest]] = {"ar": STest}
AUTO: Final = "auto"
MethodName = Literal["auto", "s", "ar", "k", "clr", "split", "css", "kj", "lc", "qll", "jar", "jlm"]
VariantName = Literal["bootstrap", "wright2008", "crrz2007", "sun2018"]


def is_auto(method: object) -> bool:
    """Return whether the choice of test is left to `_subsets/recommended.py`."""
    return isinstance(method, str) and method.lower() == AUTO


def find_test(method: object, variant: object = None) -> type[JointTest]:
    by_name = {test.name: test for test in TESTS} | ALIASES
    if not isinstance(method, str) or method.lower() not in by_name:
        raise unknown_name("method", method, [AUTO, *by_name])
    if variant is None:
        return by_name[method.lower()]
    defined = {test.name: test for test in VARIANTS if test.variant == variant}
    if not defined:
        raise unknown_name("variant", variant, dict.fromkeys(str(test.variant) for test in VARIANTS))
    if (name := by_name[method.lower()].name) not in defined:
        raise SpecificationError(f"variant={variant!r} is defined for {listing(defined)}, and not for {name}.")
    return defined[name]
