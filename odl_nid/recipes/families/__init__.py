"""The families of regularisers. Adding one takes a file, and an entry in FAMILIES."""

from odl_nid.recipes.families.adapted import Adapted
from odl_nid.recipes.families.base import Family
from odl_nid.recipes.families.diffusion import AdaptiveDiffusion, DirectDiffusion
from odl_nid.recipes.families.guided import Guided
from odl_nid.recipes.families.learned import Learned
from odl_nid.recipes.families.neural import Neural
from odl_nid.recipes.families.plain import Filtered, Variation
from odl_nid.recipes.families.texture import Texture

FILTERED, VARIATION, GUIDED, LEARNED = Filtered(), Variation(), Guided(), Learned()
ADAPTED, NEURAL, TEXTURE = Adapted(), Neural(), Texture()
FAMILIES: dict[str, Family] = {
    each.name: each
    for each in (
        FILTERED,
        VARIATION,
        GUIDED,
        DirectDiffusion(),
        AdaptiveDiffusion(),
        TEXTURE,
        LEARNED,
        ADAPTED,
        NEURAL,
    )
}
