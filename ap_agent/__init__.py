"""The agent that runs on an access point: measure, bid, enforce."""
