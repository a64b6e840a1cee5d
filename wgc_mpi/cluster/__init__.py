"""The parameter server, the workers and the transports between them."""
