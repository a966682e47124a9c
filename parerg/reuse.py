"""What one step of a self-consistent loop leaves for the next."""

from typing import Any, Self


class Reuse(dict[str, Any]):
    """Pass one as `reuse` to each `solve` of a loop. The end of a `with` block empties it.

    A method keeps in it what it can use again, such as S^(-1/2), the partition and the Fermi
    level, and checks each before it does. The accuracy does not depend on what it holds.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()
