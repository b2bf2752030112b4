"""The live market: bids and demand in, directives out.

The modules here do the I/O, and are best read from `epochs`. All that they decide is in `rules`.
"""
