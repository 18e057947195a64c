"""Scans that are no upright circle: laminography, helices and measured poses."""
