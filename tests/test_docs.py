"""The docs' code runs, their links resolve, and their tables match the package."""

import ast
import re
from dataclasses import fields
from pathlib import Path

import cvxpy as cp
import matplotlib
import pytest

import cvxpy_fpa as fpa
from cvxpy_fpa.derivatives import support
from cvxpy_fpa.options import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = re.compile(r"```python\n(.*?)```", re.DOTALL)


def names_in(page, heading=""):
    text = (ROOT / "docs" / page).read_text().split(heading or "\0")[-1]
    return set(re.findall(r"`(\w+)", text))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCKS.search(page.read_text())], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in BLOCKS.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)
    problems = [value for value in namespace.values() if isinstance(value, cp.Problem)]
    assert all(problem.status in (None, "optimal", "user_limit") for problem in problems)


def test_readme_example_prints_what_its_comment_says(capsys):
    block = BLOCKS.findall(PAGES[0].read_text())[0]
    exec(block, {})
    assert capsys.readouterr().out.strip() == block.rsplit("# ", 1)[1].strip()


def test_ci_runs_the_readme_test_command():
    command = next(line for line in PAGES[0].read_text().splitlines() if "bin/pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_source_lines_name_code_that_exists(page):
    for name, file in re.findall(r"^Source: \[`(.+)`\]\((.+)\)$", page.read_text(), re.MULTILINE):
        node = ast.parse((page.parent / file).read_text())
        for part in name.split("."):
            node = next((child for child in node.body if getattr(child, "name", "") == part), None)
            assert node is not None, f"{page.name} shows {name}, which {file} does not define."


def test_every_option_and_public_name_is_documented():
    assert {option.name for option in fields(Options)} <= names_in("options.md")
    assert set(fpa.__all__) <= names_in("api.md")


def test_atom_table_matches_the_registry():
    covered, refused = support()
    public = {name: getattr(cp, name) for name in dir(cp) if not name.startswith("_")}
    classes = {name: atom for name, atom in public.items() if isinstance(atom, type)}
    supported, unsupported = (ROOT / "docs" / "api.md").read_text().split("| refused |")
    for name, atom in classes.items():
        if atom in refused:
            assert f"`{name}`" in unsupported
        elif atom in covered and name[0].islower() and not name.endswith("_wrap"):
            assert f"`{name}`" in supported
