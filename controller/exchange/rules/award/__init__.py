"""Stage 3, after the auction: its outcome becomes leases and directives. Start at `plan`."""
