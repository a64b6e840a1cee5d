"""Rounds on a cluster: the server, the one worker loop, and the transports between them.

It moves partitions, statistics and tasks that it never looks into.
"""
