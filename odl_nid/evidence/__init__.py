"""What an image can and cannot be trusted for, worked out from its data."""
