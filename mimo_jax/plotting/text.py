"""Words on a figure. Names from the results are shown letter for letter; the caller's labels may hold mathematics."""

import re
import textwrap

import matplotlib
from matplotlib.mathtext import MathTextParser

from mimo_jax.analysis.units import as_text

_TEX = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "µ": r"$\mu$",
    "α": r"$\alpha$",
    "τ": r"$\tau$",
    "υ": r"$\upsilon$",
}


def plain(words: str, width: int | None = None) -> str:
    """The text that Matplotlib draws as these very characters, in lines of at most `width`."""
    lines = textwrap.wrap(as_text(words), width, break_long_words=len(words) > 2 * width) if width else [as_text(words)]
    if matplotlib.rcParams["text.usetex"]:
        return "\n".join("".join(_TEX.get(character, character) for character in line) for line in lines)
    text = "\n".join(lines)
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def written(label: object) -> str:
    """A caller's label. What stands between dollar signs is mathematics if it can be read as such."""
    text = str(label)
    if matplotlib.rcParams["text.usetex"] or not matplotlib.rcParams["text.parse_math"]:
        return text
    try:
        for line in text.split("\n"):
            if "$" in line:
                MathTextParser("path").parse(line)
    except ValueError:
        return "\n".join(map(plain, text.split("\n")))
    return text


def column_name(*parts: str) -> str:
    """A name that pgfplots, MATLAB and a spreadsheet all read as one plain word."""
    words = "_".join(parts).replace("µ", "u").replace("%", "percent").replace("/", "_per_")
    return re.sub(r"[^A-Za-z0-9.-]+", "_", words).strip("_-.")
