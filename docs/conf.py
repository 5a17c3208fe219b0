"""Sphinx's settings. The source is the repository's root, so that links work on a forge too."""

from skewfield import __version__

project, release = "skewfield", __version__
root_doc, include_patterns = "docs/index", ["docs/**.md", "CHANGELOG.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"skewfield {release}"
default_role, myst_heading_anchors = "literal", 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
