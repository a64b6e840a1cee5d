"""Between the server and its workers: MPI, one process, or a simulated cluster."""
