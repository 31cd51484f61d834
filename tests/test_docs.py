"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import subprocess
import sys

import pytest
from support import ROOT

import bayesfilm as bf
from bayesfilm.cli.arguments import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr


@pytest.mark.slow
def test_the_walk_through_runs_as_typed(tmp_path):
    page = ROOT / "docs" / "your-own-data.md"
    script = f'set -e\nbayesfilm() {{ "{sys.executable}" -m bayesfilm "$@"; }}\n'
    script += "".join(blocks(page, "sh"))
    done = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert bf.load_result(tmp_path / "colony" / "fit").converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_commands_parse(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    shell = "".join(blocks(page, "sh")).replace("\\\n", "")
    for line in re.findall(r"^bayesfilm ([^#>\n]+)", shell, re.MULTILINE):
        assert build_parser().parse_args(line.split()).command


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "python-api.md").read_text()
    assert [name for name in bf.__all__ if not re.search(rf"`{name}\b", text)] == []
