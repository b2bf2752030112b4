"""Questions put to stored epochs: replay, what-if and recent results. Nothing here writes."""
