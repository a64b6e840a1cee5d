"""The compiled loops. Each has a twin in Python, which runs if they are missing or unsound."""

from wgc_mpi.native.known_values import check_known_values

_problem = None
try:
    import wgc_mpi.native._native as compiled

    check_known_values(compiled)
except ModuleNotFoundError:
    _problem = "is not built; install wgc_mpi again where there is a C compiler"
except ImportError as error:
    _problem = f"does not load: {error}"
except (TypeError, AttributeError) as error:
    _problem = f"was built from other sources ({error}); install wgc_mpi again"
except ArithmeticError as error:
    _problem = f"{error}; install wgc_mpi again, if need be with another compiler or no CFLAGS"
if _problem:
    compiled = None  # type: ignore[assignment]

INSTRUCTION_SETS = compiled.instruction_sets() if compiled else ()


def kernel_problem() -> str | None:
    """Say why this process cannot use the compiled loops, or return None if it can."""
    return _problem and f"the native kernel {_problem}"
