"""What instruments do to their samples, for ``effects=``."""

from odl_nid.model.effects.base import Frame
from odl_nid.model.effects.exterior import Exterior
from odl_nid.model.effects.flux import Flux
from odl_nid.model.effects.fringes import Fringes
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.shifts import Shifts

__all__ = ["Exterior", "Flux", "Frame", "Fringes", "PsfError", "Response", "Rings", "Shifts"]
