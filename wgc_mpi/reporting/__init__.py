"""Descriptions of datasets and runs: text for the terminal, and an HTML page with advice."""
