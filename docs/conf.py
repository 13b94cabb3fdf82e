"""Sphinx settings. DOLFINx must be importable, as the reference comes from the docstrings."""

from dolfinx_oneshot import __version__

project, release = "dolfinx-oneshot", __version__
copyright = "The dolfinx-oneshot developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
default_role = "code"
# The browser lays out MathML by itself, so the site needs no stylesheet or font from the web.
katex_options = 'output: "mathml"'
katex_css_path = "katex-math.css"
html_theme = "furo"
