"""From a detector's readings to line integrals and their weights."""

from odl_nid.scans.corrections.released import ReleasedDetector

Detector = ReleasedDetector  # The name that stored pickles of a scan look for.
