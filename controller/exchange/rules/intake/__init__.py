"""Stage 1, between closes: bids, demand, loads and sign-ins arrive."""
