"""What instruments do to their samples, for ``effects=``."""

from odl_nid.model.effects.angles import Angles
from odl_nid.model.effects.exterior import Exterior
from odl_nid.model.effects.flux import Flux
from odl_nid.model.effects.frame import Frame
from odl_nid.model.effects.fringes import Fringes
from odl_nid.model.effects.lens import Lens
from odl_nid.model.effects.motion import Motion
from odl_nid.model.effects.psf import PsfError
from odl_nid.model.effects.response import Response
from odl_nid.model.effects.rings import Rings
from odl_nid.model.effects.shifts import Shifts

__all__ = [
    "Angles",
    "Exterior",
    "Flux",
    "Frame",
    "Fringes",
    "Lens",
    "Motion",
    "PsfError",
    "Response",
    "Rings",
    "Shifts",
]
