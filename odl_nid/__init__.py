"""Nonlinear isotropic diffusion regularisers for inverse problems, on ODL.

The public names are listed in ``__init__.pyi``. Each loads on first use, so that importing the
package loads nothing heavy.
"""

import lazy_loader

from odl_nid._stored.modules import keep_former_names

__version__ = "0.5.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
keep_former_names()
