"""Names that users choose among, known without importing what they stand for."""

import pkgutil
from collections.abc import Iterator, Mapping
from typing import TypeVar

T = TypeVar("T")


class Registry(Mapping[str, T]):
    """A mapping from names to objects, each of which is imported when it is first asked for.

    An entry is the text `module:attribute` within a package, so `--help` needs no NumPy.
    """

    def __init__(self, package: str, entries: dict[str, str]) -> None:
        self._package, self._entries = package, entries
        self._loaded: dict[str, T] = {}

    def __getitem__(self, name: str) -> T:
        if name not in self._loaded:
            self._loaded[name] = pkgutil.resolve_name(f"{self._package}.{self._entries[name]}")
        return self._loaded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
