"""The rules of docs/architecture.md, read off the source."""

import ast
import graphlib
import re
from pathlib import Path
from typing import get_args

import pytest

import gmmsplit as gs
from gmmsplit._covariances import kernels
from gmmsplit._covariances import registry as covariances
from gmmsplit._estimation import registry as estimators
from gmmsplit._methods import registry as methods
from gmmsplit._subsets import registry as rules

PACKAGE = Path(gs.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}
STAGES = re.findall(r"^\| `(_\w+)` \|", (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8"), re.M)

NAMES = {
    methods.MethodName: {*(test.name for test in methods.TESTS), *methods.ALIASES, methods.AUTO},
    methods.VariantName: {test.variant for test in methods.VARIANTS},
    rules.NuisanceName: {rule.name for rule in rules.NUISANCE_CHOICES},
    estimators.EstimatorName: {choice.name for choice in estimators.ESTIMATORS},
    covariances.CovarianceName: set(covariances.COVARIANCES) - {"cluster"},
    kernels.KernelName: {kernel.name for kernel in kernels.KERNELS} | {"qs"},
}
CHOICES = {*covariances.COVARIANCES, *(name for names in NAMES.values() for name in names)}


def imports(path):
    """The package's own modules that a module imports, at its top or inside a function."""
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = Path(*path.parts[: -node.level], *(node.module or "").split("."))
            candidates = (
                [base.with_name(f"{base.name}.py")] if node.module else [base / f"{n.name}.py" for n in node.names]
            )
            yield from (candidate for candidate in candidates if candidate in TREES)


def test_each_stage_imports_only_from_earlier_ones():
    assert set(STAGES) == {path.parts[0] for path in TREES if len(path.parts) > 1} - {"datasets"}
    for path in TREES:
        if path.parts[0] in STAGES:
            later = STAGES[STAGES.index(path.parts[0]) + 1 :]
            assert [each for each in imports(path) if each.parts[0] in later] == [], path


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({path: set(imports(path)) for path in TREES}).static_order()
    assert set(order) == set(TREES)


def asks_for_a_choice(node):
    """Whether a node compares with, matches, or looks up by a choice's name."""
    if isinstance(node, ast.Dict):
        parts = [key for key in node.keys if key] if len(node.keys) > 1 else []
        return bool(parts) and all(getattr(key, "value", None) in CHOICES for key in parts)
    if isinstance(node, ast.Compare):
        parts = [
            part
            for part in (node.left, *node.comparators)
            if not isinstance(part, ast.Call | ast.NamedExpr | ast.Subscript)
        ]
    elif isinstance(node, ast.match_case):
        parts = [node.pattern]
    else:
        return False
    leaves = [leaf for part in parts for leaf in ast.walk(part)]
    return any(isinstance(leaf, ast.Constant) and leaf.value in CHOICES for leaf in leaves)


def is_a_note_times_a_condition(node):
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    is_note = isinstance(node.left, ast.List) and any("notes" in ast.dump(item) for item in node.left.elts)
    is_sequence = isinstance(node.left, ast.List) or isinstance(getattr(node.left, "value", None), str)
    return is_note or (is_sequence and isinstance(node.right, ast.Compare | ast.BoolOp | ast.UnaryOp | ast.Attribute))


def offenders(check, trees=TREES):
    return [
        f"{path}: {ast.unparse(node)[:80]}"
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if check(node) and path.name != "registry.py"
    ]


def test_only_registries_ask_which_choice_was_made():
    assert offenders(asks_for_a_choice) == []


def test_no_note_is_multiplied_by_a_condition():
    assert offenders(is_a_note_times_a_condition) == []


@pytest.mark.parametrize(
    ("check", "code"),
    [
        (asks_for_a_choice, "test.name == 'k'"),
        (asks_for_a_choice, "rule not in ('robins', 'plugin')"),
        (asks_for_a_choice, "{'s': 1, 'k': 2}[method]"),
        (asks_for_a_choice, "match variant:\n    case 'wright2008': pass"),
        (is_a_note_times_a_condition, "[notes.PLUGIN] * flag"),
        (is_a_note_times_a_condition, "', centred' * self.center"),
    ],
)
def test_those_checks_catch_what_they_forbid(check, code):
    assert offenders(check, {Path("example.py"): ast.parse(code)})


def test_every_tolerance_has_a_name():
    def is_bare(node):
        return isinstance(node, ast.Constant) and isinstance(node.value, float) and 0 < node.value <= 1e-3

    definitions = {
        path: ast.Module([node for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)], [])
        for path, tree in TREES.items()
    }
    assert offenders(is_bare, definitions) == []


def test_the_types_of_choices_list_what_is_registered():
    for literal, names in NAMES.items():
        assert set(get_args(literal)) == names


def test_nothing_is_public_by_accident():
    assert {name for name in dir(gs) if name[0] != "_"} == set(gs.__all__) - {"__version__"}
