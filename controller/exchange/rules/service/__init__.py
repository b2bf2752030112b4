"""Stage 4, while leases run: phones move, newcomers join and evidence gathers."""
