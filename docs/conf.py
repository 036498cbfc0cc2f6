"""The Sphinx site of the manual. `make docs` builds it."""

import importlib.metadata

project, release = "pymc-ada", importlib.metadata.version("pymc-ada")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # So that a link to a heading works here as it does in the repository.

autodoc_typehints = "none"  # The docstrings say more than the annotations, many of which are Any.
napoleon_use_ivar, napoleon_use_rtype = True, False

html_theme, html_title = "pydata_sphinx_theme", "pymc-ada"
html_static_path, html_css_files = ["static"], ["tables.css"]
html_show_copyright = html_show_sourcelink = False
# Without a second sidebar, a line of code fits the page.
html_theme_options = {"secondary_sidebar_items": {"**": [], "api": ["page-toc"]}}
html_sidebars = {"getting-started": [], "how-it-works": []}  # They have no pages under them.
