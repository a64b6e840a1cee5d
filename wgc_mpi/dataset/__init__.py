"""Rows to train on: in shards, in the user's own files, or in memory; and how shards are made."""
