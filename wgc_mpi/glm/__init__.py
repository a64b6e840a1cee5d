"""Families, penalties, and the statistics that they ask of rows: pure array code."""
