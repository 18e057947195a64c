"""The learned series, fitted to the scan's own views."""

from odl_nid.recipes.families.learned import Learned


class Adapted(Learned):
    """Its plan holds the series. Where that cannot be had, the plan is of another family."""

    name = "adapted"
