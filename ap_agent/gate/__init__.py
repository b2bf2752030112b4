"""Isolation, admission and shaping of guests' traffic, with nftables and tc."""
