"""Large messages, which the workers spread and add up among themselves."""
