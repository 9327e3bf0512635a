"""Sphinx configuration."""

import skrobustgee

project = "skrobustgee"
author = "The skrobustgee developers"
release = skrobustgee.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 4
# The two forms of mathematics that repository pages render too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
autodoc_typehints = "none"
numpydoc_show_class_members = False


def skip_routing(app, what, name, member, skip, options):
    """Leave out scikit-learn's own methods for metadata, whose links point into its manual."""
    return name.endswith(("_request", "_routing")) or None


def setup(app):
    app.connect("autodoc-skip-member", skip_routing)
