"""The benchmarks borrow `mpi_jobs` and `transports` from here."""
