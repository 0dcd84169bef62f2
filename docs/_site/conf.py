"""Sphinx's settings. Neither building the site nor reading it needs a network."""

import re

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "torchpd"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, so that quoted strings can be copied

add_module_names = False
autodoc_inherit_docstrings = False  # a hook is described once, on the base class
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"  # browsers draw it without a script


def as_literal(match):
    """An escaped space lets a literal touch the text beside it."""
    code, following = match.groups()
    return f"\\ ``{code}``" + (following and f"\\ {following}")


def as_restructured_text(app, what, name, value, options, lines):
    """Docstrings put code in single backticks, and a formula in an indented paragraph."""
    text = re.sub(r"`+([^`]+)`+(\S?)", as_literal, "\n".join(lines))
    text = re.sub(r"(?m)^(\S.*\n\n)(?=    )", r"\1.. code-block:: text\n\n", text)
    lines[:] = text.split("\n")


def write_mathml(translator, node):
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # As in LaTeX, the bars of a norm neither grow nor take space.
    mathml = re.sub(r"<mo>(&#x02016;|&#x0007C;)</mo>", r'<mi mathvariant="normal">\1</mi>', mathml)
    translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.connect("autodoc-process-docstring", as_restructured_text, priority=100)  # before napoleon
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
