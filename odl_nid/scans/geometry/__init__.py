"""Where the rays of a scan went, as stated and as fitted."""
