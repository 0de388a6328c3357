# SPDX-License-Identifier: GPL-2.0
"""Sphinx's settings for the manual, which `make docs` builds."""

project = "TCP connection migration"
html_title = project
html_show_copyright = False
html_theme = "alabaster"
html_theme_options = {"page_width": "75em", "sidebar_width": "17em"}

# A cross-reference without a target is a warning, and the build treats warnings as errors.
nitpicky = True
highlight_language = "none"
