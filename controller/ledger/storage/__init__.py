"""Reading and writing the ledger, in SQLite or PostgreSQL. Start at `epochs`."""
