"""One training run: its settings, plan, checkpoints and results."""
