"""The leased BSS on a real hostapd, reached through its control socket or through ubus."""
