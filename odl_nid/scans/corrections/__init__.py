"""From a detector's readings to line integrals and their weights."""

# Stored pickles of a scan look for it here.
from odl_nid.scans.corrections.detector import Detector as Detector
