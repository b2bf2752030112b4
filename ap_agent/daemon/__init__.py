"""The process around the core: clocks, files, the broker, and the loop that joins them."""
