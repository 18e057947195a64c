"""From a scan to a file: slabs, resuming, and Dask."""
