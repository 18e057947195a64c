"""From a detector's readings to a geometry, data and weights."""
