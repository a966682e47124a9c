"""What all panels share."""

from collections.abc import Iterable
from itertools import cycle

BLUE, RED = "tab:blue", "tab:red"
_PROJECTIONS = [
    f"tab:{name}"
    for name in ("blue", "orange", "green", "purple", "brown", "pink", "olive", "cyan")
]


def plain(text: str) -> str:
    """A user's text, which Matplotlib must not take for a formula."""
    printable = "".join(letter if letter.isprintable() else "?" for letter in text)
    return (printable if len(printable) <= 100 else f"{printable[:97]}...").replace("$", r"\$")


def bracket(units: str) -> str:
    """The end of an axis' label."""
    return f" ({units})" if units else ""


def colours(names: Iterable[str]) -> dict[str, str]:
    """Return a colour for each projection, by its place in the list. Red is the Fermi level's."""
    return dict(zip(names, cycle(_PROJECTIONS), strict=False))
