"""What an instrument does to its samples."""
