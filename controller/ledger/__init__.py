"""The books: who may bid, what was leased, and what was paid."""
