"""Small matrices would always end in a window, on small fronts. This sends them the other ways."""

import pytest

from parerg.linalg.selinv import mapping
from parerg.methods.poles import cold, spectrum


@pytest.fixture
def route(monkeypatch):
    """route("window") is the way of a small problem. "counts" is that of a long wire, which
    diagonalises nothing, and "fronts" that of a crystal, whose fronts the ranks share."""

    def choose(way):
        if way != "window":
            monkeypatch.setattr(spectrum, "CHEAP", 0)
            monkeypatch.setattr(mapping, "STAGE_SECONDS", 0)
            monkeypatch.setattr(cold, "window_states", lambda *_: 0 if way == "counts" else 20)
        if way == "counts":
            monkeypatch.setattr(cold, "WINDOW_TRIALS", 0)
        if way == "fronts":
            monkeypatch.setattr(mapping, "SMALL_FRONT", 5)

    return choose
