"""MkDocs hooks: the README becomes the home page, and equations become MathML, which browsers draw themselves."""

import html
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.equations")

# How pymdownx.arithmatex marks $...$ and $$...$$.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
CODE = re.compile(r"<code.*?</code>", re.DOTALL)

# Where a browser would draw the converter's MathML differently from TeX.
ADJUSTMENTS = {
    # Bars and slashes neither stretch nor take an operator's spacing.
    r"<mo>(&#x0007C;|&#x02016;|&#x0002F;)</mo>": r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>',
    # A function's name stands apart from its factor and its argument.
    r"<mi>(ln|log|sin|cos)</mi>": r'<mo lspace="0.15em" rspace="0.15em">\1</mo>',
    # The relation "is distributed as" is no tilde.
    r"<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    # Capital Gamma, Delta and Sigma are upright.
    r"<mi>(&#x00393;|&#x00394;|&#x003A3;)</mi>": r'<mi mathvariant="normal">\1</mi>',
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README and the changelog as pages, with their links made relative to docs/."""
    for name, page in (("README.md", "index.md"), ("CHANGELOG.md", "changelog.md")):
        text = Path(config.docs_dir).with_name(name).read_text(encoding="utf-8")
        text = text.replace("](docs/", "](").replace("](CHANGELOG.md", "](changelog.md")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Typeset the page's equations, and warn of any that a reader would see as LaTeX."""

    def typeset(match: re.Match) -> str:
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # The converter passes a command that it does not know through as text.
        for command in re.findall(r"\\[A-Za-z]+", mathml):
            log.warning("%s: unknown command %s in the equation %s", page.file.src_uri, command, latex)
        for pattern, replacement in ADJUSTMENTS.items():
            mathml = re.sub(pattern, replacement, mathml)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    content = EQUATION.sub(typeset, content)
    if stray := re.search(r"\$.{0,40}", CODE.sub("", content)):
        log.warning("%s: a dollar sign opens no equation: %s", page.file.src_uri, stray[0])
    return content
