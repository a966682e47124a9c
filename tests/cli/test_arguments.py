"""Telling our options from PETSc's, and reading times."""

import argparse

import pytest

from parerg.cli import source
from parerg.cli.arguments import Parser
from parerg.cli.options import seconds
from parerg.errors import InputError


def parse(line):
    parser = Parser(prog="parerg solve")
    parser.add_argument("files", nargs="*")
    parser.add_argument("--mu", type=float)
    parser.add_argument("--max-time")
    args, petsc = parser.parse_with_petsc(line.split())
    return args.files, args.mu, " ".join(petsc)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("H.mtx --mu -1e-3", (["H.mtx"], -1e-3, "")),
        ("H.mtx --mu -.5 -log_view", (["H.mtx"], -0.5, "-log_view")),
        ("H.mtx -log_view :log.txt --mu 1", (["H.mtx"], 1, "-log_view :log.txt")),
        ("-eps_target -2.5 -info --mu 1", ([], 1, "-eps_target -2.5 -info")),
        ("-log_view H.mtx", (["H.mtx"], None, "-log_view")),
        ("-options_file H.mtx", ([], None, "-options_file H.mtx")),
        ("H.mtx --mu 1 down.mtx", (["H.mtx", "down.mtx"], 1, "")),
        ("--mu 1 -- -odd_name", (["-odd_name"], 1, "")),
    ],
)
def test_each_word_reaches_its_owner(line, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "H.mtx").touch()
    assert parse(line) == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-max_time 5", "-max_time is spelt --max-time"),
        ("-mu 1", "unrecognized arguments: -mu"),
        ("--m 1", "unrecognized arguments: --m"),
        ("--mu one", "--mu: 'one' is not a number"),
    ],
)
def test_a_misspelt_option_is_not_left_to_petsc(line, message):
    with pytest.raises(InputError, match=message):
        parse(line)


@pytest.mark.parametrize(
    ("text", "value"),
    [("90", 90), ("0.5", 0.5), ("10:30", 630), ("48:00:01", 172801), ("2-01:00:00", 176400)],
)
def test_times(text, value):
    assert seconds(text) == value


@pytest.mark.parametrize("text", ["", "0", "-5", "nan", "inf", "1h", "1:60", "2-12:30", "0:00:00"])
def test_what_is_not_a_time(text):
    with pytest.raises(argparse.ArgumentTypeError, match="not a positive time"):
        seconds(text)


@pytest.mark.parametrize(
    ("line", "kmesh", "kshift", "files"),
    [
        ("--kmesh 4 4 1 H", "4,4,1", None, ["H"]),
        ("--kmesh 4 4 1 2", "4,4,1", None, ["2"]),
        ("--kmesh 4x4 2", "4x4", None, ["2"]),
        ("--kmesh 4 7", "4", None, ["7"]),  # A file has that name.
        ("H --kshift -0.5 1/2 0 --kmesh 4 4", "4,4", "-0.5,1/2,0", ["H"]),
    ],
)
def test_three_numbers_may_be_three_words(line, kmesh, kshift, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "7").touch()
    parser = Parser()
    source.add_arguments(parser)
    args, _ = parser.parse_with_petsc(line.split())
    assert (args.kmesh, args.kshift, args.files) == (kmesh, kshift, files)
