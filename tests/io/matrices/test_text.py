"""Text as people really have it, in every text format."""

import codecs
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from parerg.errors import InputError
from parerg.io.matrices import text
from parerg.io.matrices.numbers import parse
from tests.io.matrices.samples import TEXT, example, hermitian

# Rank 0 decodes the text, and each piece is parsed alone, so few of these need several ranks.
collective = pytest.mark.collective
every_format = pytest.mark.parametrize("name", TEXT)


def after_each_line(addition):
    return lambda content: content.replace("\n", "\n" + addition)


FORMS = {
    "CRLF": lambda content: content.replace("\n", "\r\n"),
    "CR": lambda content: content.replace("\n", "\r"),
    "byte-order mark": lambda content: content.encode("utf-8-sig"),
    "UTF-16": lambda content: content.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian": lambda content: codecs.BOM_UTF16_BE + content.encode("utf-16-be"),
    "UTF-16, unmarked": lambda content: content.encode("utf-16-le"),
    "UTF-32": lambda content: content.encode("utf-32"),
    "Latin-1 comment": lambda content: after_each_line("% \xc5ngstr\xf6m\n")(content).encode("l1"),
    "upper case": str.upper,
    "lower case": str.lower,
    "indented": lambda content: "  " + after_each_line("\t ")(content),
    "tabs": lambda content: re.sub(" +", "\t", content),
    "no-break spaces": lambda content: content.replace(" ", "\xa0"),
    "minus signs": lambda content: content.replace("-", "\N{MINUS SIGN}"),
    "blank lines": lambda content: "\n" + after_each_line("\n  \n")(content),
    "comment lines": after_each_line("% 1 2 3\n # 4\n! 5\n"),
    "marks before comments": after_each_line("\ufeff% 1\n\x1a# 2\n"),
    "remarks": lambda content: content.replace("\n", " ! 1 2 and" + " so on" * 20 + "\n"),
    "no final newline": str.rstrip,
    "end-of-file mark": lambda content: content + "\x1a",
}
SPELLINGS = {
    "D exponent": lambda x: f"{x:20.10E}".replace("E", "D"),
    "d exponent": lambda x: f"{x:20.10e}".replace("e", "d"),
    "plus sign": lambda x: f" {x:+}",
    "no leading zero": lambda x: re.sub(r"\b0\.", ".", f" {x:f}"),
    "touching signs": lambda x: f"{x: .6f}",
    "touching exponents": lambda x: f"{x: .8E}",
}


@every_format
def test_forms_of_the_file(name, read):
    for form, change in FORMS.items():
        assert_array_equal(read(change(TEXT[name](example(name)))), example(name), form)


@every_format
def test_spellings_of_numbers(name, read):
    for spelling, number in SPELLINGS.items():
        assert_array_equal(read(TEXT[name](example(name), number)), example(name), spelling)


@every_format
def test_exponents_of_three_digits_without_a_letter(name, read):
    A = example(name) * 2.0**-340
    assert_array_equal(read(TEXT[name](A, lambda x: f"{x: .17E}".replace("E-1", "-1"))), A)


@every_format
@pytest.mark.parametrize(
    ("word", "cause"),
    [
        pytest.param("1,5", "decimal comma", marks=collective),
        ("NaN", "not a finite number"),
        ("1.#INF", "not a finite number"),
        ("1e999", "not a finite number"),
        ("************", "overflowed"),
        ("1_0", "not a number"),
        ("1.234.567", "not a number"),
    ],
)
def test_a_bad_word_is_named_with_its_line(name, word, cause, refusal):
    A = hermitian()
    A[6, 6] = 77
    content = TEXT[name](A).replace("77.000000", word)
    line = content[: content.rindex(word)].count("\n") + 1
    message = refusal(content)
    assert message.startswith(f"line {line}: {word!r}")
    assert cause in message


@collective
@pytest.mark.parametrize("name", [name for name in TEXT if not name.startswith(("pexsi", "aba"))])
def test_an_extra_or_missing_column_is_named_with_its_line(name, refusal):
    lines = TEXT[name](example(name)).splitlines()
    for last, cause in ((lines[-1] + " 0.5", "an extra"), (lines[-1][:-12], "a missing")):
        message = refusal("\n".join([*lines[:-1], last]))
        assert message.startswith(f"line {len(lines)}: {cause} column")


@collective
@pytest.mark.parametrize("name", [name for name in TEXT if not name.startswith("abacus")])
def test_lines_beyond_the_announced_ones_are_refused(name, refusal):
    lines = TEXT[name](example(name)).splitlines()
    assert refusal("\n".join([*lines, lines[-1]])).startswith(f"line {len(lines) + 1}: ")


@collective
@every_format
def test_any_size_of_piece_gives_the_same(name, read, monkeypatch, comm):
    content = FORMS["remarks"](TEXT[name](example(name))).replace(" so on", "")
    for size in (7, 24, 1000) if comm.size == 1 else (60,):  # Each piece is a round of messages.
        monkeypatch.setattr(text, "PIECE", size)
        assert_array_equal(read(content), example(name))


@pytest.mark.parametrize(
    ("words", "values"),
    [
        ("1.5D-03 1.5-103 1.5+103 .5q1 12.", [1.5e-3, 1.5e-103, 1.5e103, 5, 12]),
        ("1-1000.123456-103.000000", [1, -1000.123456, -103]),
        ("0.06495612345.678901", [0.064956, 12345.678901]),
        ("1.000E+002.500E-01-1.000E+01", [1, 0.25, -10]),
        ("1.5-103-2.5-104", [1.5e-103, -2.5e-104]),
        ("2.2250738585072011e-308 0.1 9007199254740993", [2.225073858507201e-308, 0.1, 2.0**53]),
    ],
)
def test_numbers(words, values):
    assert_array_equal(parse(words).values, np.array(values, float))


@pytest.mark.parametrize("word", ["1.5-03", "1e", "--1", "1.2.3", "0x10", "5%", "\u0663", "2*0.0"])
def test_no_numbers(word):
    with pytest.raises(InputError, match="line 3: "):
        parse(f"1\n\n2 {word} 3\n")
