"""The agent that runs on an access point: measure, bid, enforce."""

from ap_agent import moved as moved

__version__ = "0.2.0"
"""Of all Airlease. The Python and OpenWrt packages read it here."""
