"""Runs the manual's examples. A `text` block is the output of the Python block before it."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest

import gmmsplit as gs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def says_the_same(printed, shown):
    """Words and counts must match. A decimal may round the other way on another processor, and shift its column."""
    found, expected = (DECIMAL.split(re.sub(r"([ -])\1+", r"\1", text)) for text in (printed, shown))
    return found[::2] == expected[::2] and all(
        abs(Decimal(new) - Decimal(old)) <= 2 * Decimal(10) ** Decimal(old).as_tuple().exponent
        for new, old in zip(found[1::2], expected[1::2], strict=True)
    )


def test_printed_numbers_may_differ_only_in_their_last_digit():
    assert says_the_same("Set  [0.0999, 1.2e-05]\n----", "Set [0.1000, 1.3e-05]\n---")
    for other in ("Set [0.1010, 3]", "Set [-0.1000, 3]", "Set [0.1000, 4]", "Sets [0.1000, 3]", "Set [0.1000, 3] 0.1"):
        assert not says_the_same(other, "Set [0.1000, 3]")


@pytest.mark.filterwarnings("ignore:autograd cannot follow")  # the examples of slow functions say to expect it
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace, printed = {}, None
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "text":
            assert says_the_same(printed, code), printed
        elif language == "bash":
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
        else:
            assert language == "sh"
            check_long_commands(code)


def check_long_commands(code):
    """Installing, benchmarks and studies cannot run here, so only their scripts and flags are checked."""
    for command in re.findall(r"python (applications/.*)", code):
        script, *words = shlex.split(command, comments=True)
        source = (ROOT / script).read_text("utf-8") + (ROOT / "applications/studies/common.py").read_text("utf-8")
        assert all(f'"{word}"' in source for word in words if word.startswith("--")), command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_a_page_for_every_public_name():
    page = runpy.run_path(str(ROOT / "docs" / "conf.py"))["reference_page"]
    sections = {name: page(name)[0] for name in gs.__all__ if name[0] != "_"}
    assert set(sections.values()) == set(
        re.findall(r"generated/(\w+)/", (ROOT / "docs" / "reference.md").read_text("utf-8"))
    )
    assert [sections[name] for name in ("IV", "HAR", "Fit", "datasets")] == [
        "models",
        "options",
        "results",
        "functions",
    ]
