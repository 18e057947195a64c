"""The methods that users name. Adding one takes a file, and an entry in METHODS."""

from odl_nid.methods.adapted import Adapted
from odl_nid.methods.base import Method
from odl_nid.methods.fbp import FBP
from odl_nid.methods.guided import Guided
from odl_nid.methods.learned import Learned
from odl_nid.methods.minimising import TV
from odl_nid.methods.neural import Neural
from odl_nid.methods.nid import AdaptiveDiffusion, Diffusion
from odl_nid.methods.texture import Texture

_OTHERS = Guided(), Diffusion(), AdaptiveDiffusion(), Texture(), Learned(), Adapted(), Neural()
METHODS: dict[str, Method] = {each.name: each for each in (FBP, TV, *_OTHERS)}
