"""The examples of the README and of docs/usage.md run, and the manual's links and names hold."""

import re
import shlex
import subprocess
from importlib import import_module

import numpy as np
import pytest

from parerg.cli.arguments import Parser
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "data" / "README.md"]
README, USAGE = (ROOT.joinpath(name).read_text() for name in ("README.md", "docs/usage.md"))


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(text):
    lines = "".join(blocks(text, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize("text", [README, USAGE], ids=["README", "usage"])
def test_the_commands_run(text, cli, tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    ours = [words for words in commands(text) if words[0] not in ("make", ".")]
    assert ours
    for words in ours:
        start = words.index("parerg")
        ranks = int(words[2]) if words[:2] == ["mpirun", "-n"] else None
        done = cli(*words[start + 1 :], ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, f"{shlex.join(words)}\n{done.stderr}"


@pytest.mark.collective
def test_the_python_example_prints_what_it_says(capsys):
    (code,) = blocks(README, "python")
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
