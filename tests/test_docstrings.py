"""Every public name has a NumPy-style docstring that lists its arguments, and whose examples run."""

import dataclasses
import doctest
import inspect
import pydoc
import re
import typing

import pytest

import gmmsplit as gs


def public_objects():
    modules = [gs, gs.critical_values, gs.datasets]
    found = [getattr(module, name) for module in modules for name in module.__all__]
    classes = [each for each in found if inspect.isclass(each) and not issubclass(each, Exception)]
    methods = [getattr(each, name) for each in classes for name in dir(each) if name[0] != "_"]
    return list({each.__qualname__: each for each in found + methods if callable(each)}.values())


@pytest.mark.parametrize("public", public_objects(), ids=lambda each: each.__qualname__)
def test_the_docstring_lists_everything_and_its_examples_run(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(public)
    listed = {
        name.strip(" *") for line in re.findall(r"^([\w*, ]+)(?: : .*)?\n    ", text, re.M) for name in line.split(",")
    }
    if dataclasses.is_dataclass(public):
        assert {field.name for field in dataclasses.fields(public) if field.name[0] != "_"} <= listed
    elif not (inspect.isclass(public) and issubclass(public, Exception)):
        assert set(inspect.signature(public).parameters) - {"self"} <= listed
        assert ("Attributes\n---" if inspect.isclass(public) else "Returns\n---") in text
    examples = doctest.DocTestParser().get_doctest(text, {}, public.__qualname__, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert attempted and not failed


def test_help_shows_signatures_as_they_are_written():
    for name in set(gs.__all__) - {"__version__"}:
        page = pydoc.plain(pydoc.render_doc(getattr(gs, name)))
        assert not re.search(r"numpy\._typing|collections\.abc\.\w+\[|(: |-> )gmmsplit\._", page), name
    assert max(map(len, pydoc.plain(pydoc.render_doc(gs.GMM)).splitlines())) < 800
    assert "moments" in typing.get_type_hints(gs.GMM.__init__)
