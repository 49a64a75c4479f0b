"""The manual's site. `sphinx-build docs site` builds it."""

import cspcr_ppl

project = "cspcr-ppl"
release = cspcr_ppl.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3  # The pages link to headings as they would on a code host.

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types in a reader's words.
default_role = "code"
napoleon_google_docstring = False
napoleon_use_ivar = True

html_theme = "furo"
html_show_copyright = False
