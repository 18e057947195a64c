"""The ray transform: intersection lengths, computed on the fly."""
