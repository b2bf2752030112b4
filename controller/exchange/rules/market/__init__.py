"""Stage 2, the close: what has arrived becomes the market to clear. Start at `freeze`."""
