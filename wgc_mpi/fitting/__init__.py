"""One fit: its settings, its dataset, its plan and the loop that runs it."""
