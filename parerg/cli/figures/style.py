"""What all panels share."""

BLUE, RED = "tab:blue", "tab:red"


def plain(text: str) -> str:
    """A user's text, which Matplotlib must not take for a formula."""
    printable = "".join(letter if letter.isprintable() else "?" for letter in text)
    return (printable if len(printable) <= 100 else f"{printable[:97]}...").replace("$", r"\$")


def bracket(units: str) -> str:
    """The end of an axis' label."""
    return f" ({units})" if units else ""
