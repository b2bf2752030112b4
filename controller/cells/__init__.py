"""What offload is worth to a cell sector, where an AP belongs, and what came of it. No I/O."""
