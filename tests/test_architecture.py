import ast
from pathlib import Path

import gmmsplit as gs

STAGES = [
    "_numerics",
    "_data",
    "_declaration",
    "_moments",
    "_design",
    "_distributions",
    "_covariances",
    "_summaries",
    "_methods",
    "_subsets",
    "_inversion",
    "_estimation",
    "_reports",
    "_models",
    "_cli",
]


def test_each_stage_imports_only_from_earlier_ones():
    for position, stage in enumerate(STAGES):
        for path in (Path(gs.__file__).parent / stage).glob("*.py"):
            nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
            imported = {(node.module or "").split(".")[0] for node in nodes if node.level == 2}
            assert not imported & set(STAGES[position:]), path


def test_nothing_is_public_by_accident():
    assert {name for name in dir(gs) if name[0] != "_"} == set(gs.__all__) - {"__version__"}
