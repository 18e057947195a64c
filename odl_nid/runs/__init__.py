"""Planning a scan, and reconstructing in memory."""
