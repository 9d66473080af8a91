import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from mimo_jax.scenario.sources import from_toml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```(python|console|toml)\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, command):
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            from_toml(code).scenario.review()
        else:
            for line in code.splitlines():
                status, _, errors = command(*shlex.split(line)[1:])
                assert status == 0, errors


def test_the_page_of_keys_is_current():
    made = subprocess.run([sys.executable, ROOT / "docs" / "make_keys.py"], capture_output=True, text=True, check=True)
    assert made.stdout == (ROOT / "docs" / "keys.md").read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
