"""The configuration file, in TOML or in OpenWrt's UCI."""
