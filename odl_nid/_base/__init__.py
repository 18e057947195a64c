"""What every layer stands on: threads, compilation, arrays behind ODL elements, safe files."""
