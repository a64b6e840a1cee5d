"""Families, penalties and the statistics that workers compute from rows, as pure array code."""
