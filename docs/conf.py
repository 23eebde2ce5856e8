"""Sphinx's settings. `make docs` builds the site into docs/_build."""

from bsdtw_dask import __version__

project, release = "bsdtw-dask", __version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build"]
html_theme = "pydata_sphinx_theme"
html_show_copyright = False
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_default_options = {"members": True}
numpydoc_show_class_members = False
myst_heading_anchors = 3
