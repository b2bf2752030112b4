"""`airlease run`: every part joined, started and stopped."""
