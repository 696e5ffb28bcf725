"""How Sphinx builds the site. The source folder is the repository, so a link that works in a plain file works here."""

import shutil
from pathlib import Path

import qlext

project, release = "qlext", qlext.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give QuantLib's types, which annotations cannot.
autodoc_preserve_defaults = True
napoleon_use_ivar = True
python_maximum_signature_line_length = 100

html_theme = "furo"
html_title = f"qlext {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["site.css"]

# A page that is not named here is still found, and comes after those that are.
NAVIGATION = {
    "Manual": ["docs/getting-started", "docs/moving-from-quantlib", "docs/*"],
    "Theory": ["docs/theory/heston", "docs/theory/schemes", "docs/theory/*"],
    "Reference": ["docs/reference/*", "CONTRIBUTING"],
}


def add_navigation(app, page, source):
    if page == root_doc:
        for caption, pages in NAVIGATION.items():
            source[0] += "\n".join(["\n```{toctree}", f":caption: {caption}", ":glob:", ":hidden:", *pages, "```\n"])


def skip_what_is_not_ours(app, kind, name, member, skip, options):
    """Leave out the methods that come from QuantLib and from Python."""
    function = getattr(member, "fget", member)
    if callable(function) and not (getattr(function, "__module__", None) or "").startswith("qlext"):
        return True
    return None


def end_parameters(app, kind, name, member, options, lines):
    """A sentence after the parameters is not one of them. Two blank lines tell Napoleon so."""
    for index in reversed(range(len(lines))):
        if lines[index].startswith("The other parameters"):
            lines.insert(index, "")


def add_front_page(app, error):
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-skip-member", skip_what_is_not_ours)
    app.connect("autodoc-process-docstring", end_parameters, priority=0)
    app.connect("build-finished", add_front_page)
