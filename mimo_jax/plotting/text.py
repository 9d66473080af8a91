"""Words on a figure. Wording from the results are shown letter for letter; the caller's labels may hold mathematics."""

import re
import textwrap

import matplotlib
from matplotlib.mathtext import MathTextParser

from mimo_jax.analysis.units import escape_latex, format_value


def escape_text(words: str, width: int | None = None) -> str:
    """Return the text that Matplotlib draws as these very characters, in lines of at most `width`."""
    words = format_value(words)
    lines = textwrap.wrap(words, width, break_long_words=len(words) > 2 * width) if width else [words]
    if matplotlib.rcParams["text.usetex"]:
        return "\n".join(map(escape_latex, lines))
    text = "\n".join(lines)
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def check_mathematics(label: object) -> str:
    """Return a caller's label as it is, or escaped if what stands between its dollar signs is no mathematics."""
    text = str(label)
    if matplotlib.rcParams["text.usetex"] or not matplotlib.rcParams["text.parse_math"]:
        return text
    try:
        for line in text.split("\n"):
            if "$" in line:
                MathTextParser("path").parse(line)
    except ValueError:
        return "\n".join(map(escape_text, text.split("\n")))
    return text


def name_column(*parts: str) -> str:
    """Return a name that pgfplots, MATLAB and a spreadsheet all read as one plain word."""
    words = "_".join(parts).replace("µ", "u").replace("%", "percent").replace("/", "_per_")
    return re.sub(r"[^A-Za-z0-9.-]+", "_", words).strip("_-.")


def italicize(symbol: str) -> str:
    """Return the text that Matplotlib draws as this symbol of ours, such as M or r², in italics."""
    if matplotlib.rcParams["text.usetex"] and not symbol[0].isascii():
        return escape_latex(symbol)
    can_typeset = matplotlib.rcParams["text.usetex"] or matplotlib.rcParams["text.parse_math"]
    return f"${symbol.replace('²', '^2')}$" if can_typeset else symbol
