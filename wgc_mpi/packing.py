"""Large objects that go along with every task, such as a model of a million coefficients."""

import pickle
from functools import cached_property, lru_cache
from typing import Any


class PackedOnce:
    """An object that rank 0 pickles only once, and each other process unpickles only once.

    It must not change after it was first sent. Its cached properties stay behind.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (type(self), self._packed)

    @cached_property
    def _packed(self) -> bytes:
        own = {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}
        return pickle.dumps(own)


@lru_cache(maxsize=4)
def _unpacked(kind: type, packed: bytes) -> Any:
    unpacked: Any = object.__new__(kind)
    vars(unpacked).update(pickle.loads(packed))  # from rank 0, never from a file
    return unpacked
