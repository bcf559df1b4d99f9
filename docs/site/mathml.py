"""Typeset formulas as MathML while building, so that a browser needs no script to show them."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))


def _write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    # The converter prints a command that it does not know as it stands.
    if "\\" in markup:
        logging.getLogger(__name__).warning("unknown command in %s", node.astext(), location=node)
    writer.body.append(_spaced(markup))
    raise nodes.SkipNode


def _spaced(markup: str) -> str:
    """As TeX would. A browser runs "w ln g" together, and sets a slash and "max" apart like a plus."""
    markup = re.sub(
        r"<m[io]>(ln|log|exp|min|max)</m[io]>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', markup
    )
    markup = re.sub(r'rspace="0.17em"(?=>\w+</mo><mo stretchy)', 'rspace="0"', markup)
    return markup.replace("<mo>&#x0002F;</mo>", '<mo lspace="0" rspace="0">/</mo>')
