"""Everything that touches mpi4py. Importing its files starts MPI, so commands import them late."""
