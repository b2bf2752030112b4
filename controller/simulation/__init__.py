"""Markets that are made up: scenarios for the auctions, and a city of real agents on simulated radios."""
