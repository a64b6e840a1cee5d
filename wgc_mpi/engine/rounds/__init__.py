"""The kinds of round. Each decides whom to ask for what, and when it has heard enough."""
