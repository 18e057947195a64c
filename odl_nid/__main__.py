"""``python -m odl_nid`` is ``odl-nid``."""

import sys

from odl_nid.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
