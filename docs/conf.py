"""Sphinx settings for the manual."""

import xspectral

project, release = "xspectral", xspectral.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "py:obj"
autodoc_typehints = "none"
napoleon_use_rtype = False
myst_heading_anchors = 3
