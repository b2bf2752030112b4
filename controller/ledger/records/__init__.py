"""What the ledger holds, as plain data, and what a lease pays. Nothing here touches a database."""
