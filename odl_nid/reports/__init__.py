"""What a run shows of itself: a figure, or a page to send on."""
