"""What one step of a self-consistent loop leaves for the next."""

from typing import Any, Self

from parerg.errors import ParergError


class Reuse(dict[str, Any]):
    """Pass one as `reuse` to each `solve` of a loop, and close it on all ranks afterwards.

    A method keeps in it what it can use again, such as S^(-1/2), the partition and the Fermi
    level, and checks each before it does. The accuracy does not depend on what it holds.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        # After any other exception this rank may be alone, and would wait for ever.
        if kind is None or issubclass(kind, ParergError):
            self.close()

    def close(self) -> None:
        """Free what it holds. Collective. It can then be used afresh."""
        for key in sorted(self):
            if destroy := getattr(self.pop(key), "destroy", None):
                destroy()
