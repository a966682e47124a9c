"""The manual's examples run and print what it shows, and its links and names hold."""

import json
import re
import shlex
import subprocess
from importlib import import_module

import numpy as np
import pytest

import parerg
from parerg.cli.arguments import Parser
from parerg.cli.main import COMMANDS
from tests.manual import ROOT, blocks, commands

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "data" / "README.md"]
README, USAGE = (ROOT.joinpath(name).read_text() for name in ("README.md", "docs/usage.md"))


@pytest.fixture(params=["in this process", pytest.param("as typed", marks=pytest.mark.slow)])
def run_page(request, cli, command, tmp_path, monkeypatch):
    """Gives what a page's commands print. tests/slurm runs its sbatch."""
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)

    def run(page):
        ours, printed = [words for words in commands(page) if "parerg" in words], ""
        assert ours
        for words in ours:
            rest = words[words.index("parerg") + 1 :]
            ranks = int(words[2]) if words[:2] == ["mpirun", "-n"] else None
            done = cli(*rest, ranks=ranks) if request.param == "as typed" else command(*rest)
            assert done.returncode == 0, f"{shlex.join(words)}\n{done.stderr}"
            assert "warning" not in done.stderr
            printed += done.stdout
        return printed

    return run


@pytest.mark.parametrize(
    "page", ["README.md", "docs/usage.md", "docs/bands.md", "docs/pictures.md"]
)
def test_the_commands_run(page, run_page):
    run_page(page)


def test_the_tutorial_prints_what_it_shows(run_page, tmp_path):
    def numbers(text):
        labels = r"(band energy|electrons|mu|homo|lumo|-0\.3[27])\d*"
        return {k: float(v) for k, v in re.findall(rf"^{labels} +(\S+)$", text, re.MULTILINE)}

    found = numbers(run_page("docs/tutorial.md"))
    known = json.loads((ROOT / "data/nanotube/reference.json").read_text())
    assert len(found) == 7 and (tmp_path / "tube.png").exists()
    assert found == pytest.approx(numbers("".join(blocks("docs/tutorial.md", "text"))), rel=2e-3)
    assert found["band energy"] == pytest.approx(known["band_energy"], abs=1.2e-5)


def test_the_chain_of_two_sites_has_its_gap(capsys):
    (code,) = blocks("docs/bands.md", "python")
    exec(code, {})
    assert capsys.readouterr().out.strip() == code.split("# ")[-1].strip() == "[-0.4  0.4]"


@pytest.mark.parametrize("page", ["docs/pictures.md", "docs/green.md"])
def test_python_prints_what_the_comments_say(page, capsys):
    code = "".join(blocks(page, "python"))
    exec(code, {})
    shown = re.findall(r"^print.*# (.*)", code, re.MULTILINE)
    assert shown and capsys.readouterr().out.splitlines() == shown


def test_the_functions_beside_the_equations_exist():
    for page, package in ("folded", "folded"), ("poles", "poles"), ("method", "paper"):
        text = (ROOT / "docs" / f"{page}.md").read_text()
        places = re.findall(r"([\w/]+\.(?:py|h))`?: `?(\w+)", text)
        folders = f"parerg/methods/{package}", "parerg", "parerg/linalg", "."
        assert len(places) > 5
        for path, name in places:
            file = next(ROOT / f / path for f in folders if (ROOT / f / path).exists())
            assert re.search(rf"(def|class|void) {name}\b", file.read_text()), (path, name)


@pytest.mark.collective
def test_the_python_example_prints_what_it_says(capsys):
    (code,) = blocks("README.md", "python")
    names = {}
    exec(code, names)
    n = names["n"]
    levels = 2 - 2 * np.cos(np.pi * np.arange(1, n // 2 + 1) / (n + 1))
    (shown,) = re.findall(r"^print.*# (.*)", code, re.MULTILINE)
    assert capsys.readouterr().out.strip() == shown == f"{2 * levels.sum():.3f} 2.000"
    assert names["rho"].diagonal() == pytest.approx(1, abs=1e-4)


def test_the_make_targets_exist():
    text = "".join(page.read_text() for page in PAGES)
    named = set(re.findall(r"(?:^ *|`)make ([a-z][a-z0-9-]*)(?:`| +#|$)", text, re.MULTILINE))
    listed = subprocess.check_output(["make", "-s", "help"], cwd=ROOT, text=True)
    assert {"demo", "test"} <= named <= {line.split()[0] for line in listed.splitlines()}


def test_usage_names_every_option_of_solve():
    parser = Parser()
    import_module("parerg.cli.solve").add_arguments(parser)
    options = set(re.findall(r"--[\w-]+", parser.format_help().replace("-\n", "")))
    assert options <= set(re.findall(r"--[\w-]+", USAGE))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    assert page.parent.name != "docs" or f"(docs/{page.name})" in README
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_page_on_python_lists_every_public_name():
    text = (
        (ROOT / "docs/api.md").read_text().partition("## What is public")[2].partition("\n## ")[0]
    )
    assert set(re.findall(r"`parerg\.(\w+)`", text)) == {*parerg.__all__, "io", "models"}


def test_usage_lists_every_command():
    assert set(COMMANDS) <= set(re.findall(r"^\| `(\w+)", USAGE, re.MULTILINE))
