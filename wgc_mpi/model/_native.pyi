from wgc_mpi.rows import Array

def instruction_sets() -> tuple[str, ...]: ...
def accumulate(
    kernel: int,
    loss: int,
    width: int,
    values: Array,
    indptr: Array | None,
    indices: Array | None,
    targets: Array,
    weights: Array | None,
    theta: Array,
    out: Array,
    scale: float,
    /,
) -> None: ...
