"""What a scan's own data show of its faults: one judge for all of them."""
