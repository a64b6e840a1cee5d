"""The compiled loops. An install without a C compiler has none, and each has a twin in NumPy."""

try:
    from wgc_mpi.native import _native as compiled

    INSTRUCTION_SETS = compiled.instruction_sets()
except ImportError:
    compiled, INSTRUCTION_SETS = None, ()  # type: ignore[assignment]
