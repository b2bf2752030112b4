"""From settled leases to statements, closed periods and payouts."""
