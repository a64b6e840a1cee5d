from wgc_mpi.model.kernel import Kernel

def instruction_sets() -> tuple[str, ...]: ...
def bind(kernel: int, is_complex: bool, terms: tuple[tuple, ...], /) -> Kernel:
    """A term is (scale, loss, width, values, indptr, indices, targets, weights)."""
