"""Run the examples of gallery.md, and put the figures that they draw into docs/figures."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import matplotlib

from mimo_jax.cli.main import main

DOCS = Path(__file__).resolve().parent
matplotlib.rcParams["savefig.dpi"] = 130  # about the printed size, on a screen

names: dict = {}
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    page = (DOCS / "gallery.md").read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(code, names)
        elif status := main(shlex.split(code.replace("\\\n", ""))[1:]):
            raise SystemExit(status)
    for figure in Path().glob("*.png"):
        shutil.copy(figure, DOCS / "figures")
