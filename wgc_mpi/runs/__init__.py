"""What a run stores: its folder, plan, checkpoint, round log, model and summary."""
