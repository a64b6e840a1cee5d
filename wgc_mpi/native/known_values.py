"""A quick check that the compiler has kept the kernel's arithmetic as it was written."""

import math
from array import array
from typing import Any

_LOGISTIC, _POISSON = 1, 2  # as in kernel.h
_PREDICTIONS = (-30.1, -7.3, -1.04, -0.34, 1e-9, 0.35, 0.9, 2.2, 11.4)
_TOLERANCE = 1e-14


def check_known_values(compiled: Any) -> None:
    """Raise an `ArithmeticError` unless the loops that this processor runs agree with `math`."""
    for z in _PREDICTIONS:
        mean = math.exp(z)
        _compare(compiled, _LOGISTIC, z, slope=mean / (1 + mean), loss=math.log1p(mean))
        _compare(compiled, _POISSON, z, slope=mean, loss=mean)
    _compare(compiled, _LOGISTIC, math.log(3), slope=0.5, loss=math.log(4 / 3**0.25), y=0.25)
    _compare(compiled, _POISSON, 800, slope=math.inf, loss=math.inf)


def _compare(
    compiled: Any, family: int, z: float, *, slope: float, loss: float, y: float = 0
) -> None:
    """Check the kernel on one row, which has a feature of 1 and the target y."""
    row, target, out = array("d", [1]), array("d", [y]), array("d", [0, 0, 0])
    term = 1, 0, family, 0, 1, 1, row, None, None, None, None, target, None, None, None
    compiled.bind(0, False, 1, (term,))(array("d", [z, 0]), out)
    for found, known in zip(out, (slope, slope, loss), strict=True):
        if not math.isclose(found, known, rel_tol=_TOLERANCE):
            raise ArithmeticError(f"computes {found!r} in place of {known!r}")
