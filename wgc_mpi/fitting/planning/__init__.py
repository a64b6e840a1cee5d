"""What a job will take of memory and of the network, worked out before its rows are loaded."""
