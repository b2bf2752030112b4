"""The live market: bids and demand in, directives out."""
