"""The market's rules. Nothing here does I/O or reads a clock: the time is passed in.

An epoch passes through the folders in this order: `intake`, `market`, `award` and `service`. `zone` holds a
zone's state between them, and `reports` describes it.
"""
