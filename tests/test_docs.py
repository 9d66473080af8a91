"""The manual's examples run as printed, and its generated parts and links are in order."""

import glob
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import mimo_jax as mj
from mimo_jax.scenario.review import review_scenario
from mimo_jax.scenario.study import from_toml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"bounds.md", "optimality.md"}

# Commands that install, start another build or a benchmark, or need a card or a remote cluster.
NOT_RUN = re.compile(r"^(\w+=\S+ )*(make|pip|source|mimo-jax bench)\b|--device gpu|tcp://")


def examples(page):
    text = page.read_text(encoding="utf-8")
    if "```matlab" in text:  # tests/store/test_export.py runs such a page, as it needs Octave
        return []
    return re.findall(r"^```(python|sh|console|toml)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(script):
    """The words of each command to run. A Slurm job has none."""
    for line in [] if "#SBATCH" in script else script.replace("\\\n", "").splitlines():
        words = shlex.split(line.removeprefix("$ "), comments=True)
        if words and not NOT_RUN.search(" ".join(words)):
            yield words


def run_in_process(words, command):
    """Run a line as a shell would, but in this process, so that all pages share their compiled kernels."""
    with pytest.MonkeyPatch.context() as patch:
        while "=" in words[0]:
            patch.setenv(*words.pop(0).split("=", 1))
        assert words[0] == "mimo-jax", f"only mimo-jax can be run here, not {words}"
        return command(*(name for word in words[1:] for name in sorted(glob.glob(word)) or [word]))


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=pytest.mark.slow if page.name in SLOW_PAGES else ()) for page in PAGES if examples(page)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, command):
    """A page's examples run in order, in one folder. A scenario whose first line is `# NAME.toml` is saved there."""
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            review_scenario(from_toml(code).scenario)
            if named := re.match(r"# (\S+\.toml)\n", code):
                Path(named[1]).write_text(code, encoding="utf-8")
        else:
            for words in commands(code):
                status, _, errors = run_in_process(words, command)
                assert status == 0, (words, errors)


def test_only_commands_that_cannot_run_here_are_left_out():
    script = "make run  # installs\nmimo-jax run paper \\\n  -o a.h5\nmimo-jax run --scheduler tcp://HOST:8786\nls\n"
    assert list(commands(script)) == [["mimo-jax", "run", "paper", "-o", "a.h5"], ["ls"]]


def test_the_page_of_keys_is_current():
    made = subprocess.run([sys.executable, ROOT / "docs" / "make_keys.py"], capture_output=True, text=True, check=True)
    assert made.stdout == (ROOT / "docs" / "keys.md").read_text()


def test_links_lead_somewhere_in_the_plain_markdown():
    """`make site` checks the built pages. This checks them as a repository browser shows them."""
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor


def build_site(folder, page):
    """Build a manual of one page with the project's settings."""
    pytest.importorskip("mkdocs", reason="needs the docs extra")
    (folder / "docs").mkdir()
    (folder / "README.md").write_text("# Home\n\n[A page](docs/page.md#a-heading)\n")
    (folder / "CHANGELOG.md").write_text("# Changes\n")
    (folder / "docs" / "page.md").write_text(f"# A heading\n\n{page}\n")
    (folder / "mkdocs.yml").write_text(
        f"INHERIT: {ROOT / 'mkdocs.yml'}\nhooks: [{ROOT / 'docs' / 'site_hooks.py'}]\n"
        "nav: [index.md, page.md, changelog.md]\n"
        f"plugins: [{{mkdocstrings: {{handlers: {{python: {{paths: [{ROOT}]}}}}}}}}]\n"
    )
    return subprocess.run([sys.executable, "-m", "mkdocs", "build"], cwd=folder, capture_output=True, text=True)


def test_the_site_has_equations_and_every_public_name(tmp_path):
    reference = (ROOT / "docs" / "api.md").read_text().partition(":::")
    built = build_site(tmp_path, "With $a < b$,\n\n$$\\frac{a}{b}$$\n\n" + "".join(reference[1:]))
    assert built.returncode == 0, built.stderr
    page = (tmp_path / "out" / "site" / "page.html").read_text(encoding="utf-8")
    assert page.count("<math") >= 2 and "<mfrac>" in page
    assert [name for name in mj.__all__ if f'id="mimo_jax.{name}"' not in page] == []


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        ("[A link](nowhere.md)", "nowhere.md"),
        ("[An anchor](index.md#nowhere)", "#nowhere"),
        (r"$\nosuch{x}$", r"unknown command \nosuch"),
        ("$x + y", "opens no equation"),
    ],
    ids=["link", "anchor", "command", "dollar"],
)
def test_a_fault_in_a_page_fails_the_site(tmp_path, page, complaint):
    built = build_site(tmp_path, page)
    assert built.returncode != 0 and "strict mode" in built.stdout + built.stderr
    assert complaint in built.stderr
