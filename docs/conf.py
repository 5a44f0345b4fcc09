"""Sphinx's settings. The reference pages are written from `gmmsplit.__all__` at each build."""

import inspect
import shutil
from pathlib import Path

import gmmsplit

project, release = "gmmsplit", gmmsplit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_google_docstring, napoleon_use_rtype = False, False
napoleon_custom_sections = [("Attributes", "params_style")]
html_theme, html_title, html_show_copyright = "furo", "gmmsplit", False
html_static_path, html_css_files = ["static"], ["wide.css"]

GENERATED = Path(__file__).parent / "generated"
CREDITS = "../gmmsplit/datasets/CREDITS.md"


def reference_page(name):
    """Its section of the reference, and its text."""
    thing, title = getattr(gmmsplit, name), f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: gmmsplit\n\n"
    if inspect.ismodule(thing):
        return "functions", f"{title}.. automodule:: gmmsplit.{name}\n   :members:\n"
    if not inspect.isclass(thing):
        return "functions", f"{title}.. autofunction:: {name}\n"
    if issubclass(thing, Exception):
        return "errors", f"{title}.. autoexception:: {name}\n"
    is_result = thing.__module__.startswith("gmmsplit._reports")
    section = "results" if is_result else "models" if hasattr(thing, "confidence_set") else "options"
    # Users never build a result themselves, so its signature is left out.
    return section, f"{title}.. autoclass:: {name}{'()' * is_result}\n   :members:\n   :inherited-members:\n"


def generate(app):
    shutil.rmtree(GENERATED, ignore_errors=True)
    for name in (name for name in gmmsplit.__all__ if not name.startswith("_")):
        section, text = reference_page(name)
        (GENERATED / section).mkdir(parents=True, exist_ok=True)
        (GENERATED / section / f"{name}.rst").write_text(text, "utf-8")
    credits = (GENERATED.parent / CREDITS).read_text("utf-8")
    (GENERATED / "credits.md").write_text(f"---\norphan: true\n---\n{credits}", "utf-8")


def link_credits(app, page, source):
    """The pages link to the file in the package, so that they also read well outside the site."""
    source[0] = source[0].replace(CREDITS, "generated/credits.md")


def setup(app):
    app.connect("builder-inited", generate)
    app.connect("source-read", link_credits)
