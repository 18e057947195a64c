"""Constants that were fitted to data, each group with the benchmark that fitted it.

The benchmarks are in examples/benchmarks/. Their published figures use other seeds.
"""

# quality.py: the first guesses. Weights are relative to TV's, and jumps to the image's contrast.
CELL_MISFIT = 0.3  # The error of a ray that crosses an edge, in cell sides times the contrast.
ROUNDING = 1.2e-3
# One NID term flattens what the noise leaves, and gives way to the faintest edge. The other
# sharpens strong edges, and pulls on weak ones less than TV does. "tv_left" is ω's floor.
NID_START = {
    "edge_weight": 2.0,
    "edge_jump": 0.003,
    "strong_weight": 1.05,
    "strong_jump": 0.1,
    "tv_left": 0.03,
}
NID_START_WITH_LEVELS = {"edge_weight": 3.5, "tv_left": 0.25}
GUIDED_START = {"edge_weight": 2.1, "edge_jump": 0.02, "reach": 3.0, "rounds": 3}
# Below these, noise grows into speckles at small pores. Set on porous rods, foams and ellipsoids.
GUIDED_LEAST_IN_VOLUME = {"edge_weight": 3.0, "edge_jump": 0.08}
OWN_WEIGHT, OWN_JUMPS = 1.5, (0.02, 0.003, 0.1)  # operators.py
TOLL_ON_LESS_WEIGHT = 0.1  # of the held-out error, for each octave
GUIDED_ON_FINE_GRID = 1.3  # times that weight

# textured.py, on other images than it scores: the bank's scale and weight, and guided TV's share.
TEXTURE_START = {
    "texture_weight": 0.75,
    "texture_scale": 0.08,
    "edge_weight": 1.0,
    "edge_jump": 0.014,
    "rounds": 2,
}
TEXTURE_ON_FINE_GRID = {"texture_weight": 0.8, "texture_scale": 0.4}  # factors
TEXTURE_SLOPES = 1.5  # The least edge jump, in median steps between neighbouring cells.

# learned.py: the last bank as a regulariser.
LEARNED_START = {"learned_weight": 50.0, "learned_scale": 0.04}

# evidence.py: the residual's structure from which detail counts as lost.
LOST_OVER_NOISE, LOST_OF_CONTRAST = 0.7, 0.0085

# tests/small_scans.py: the share of the data that may stay unexplained, beyond this many times the
# noise's variance.
MISFIT_ALLOWED, NOISE_ALLOWED = 0.05, 1.5

MOST_WEIGHT_IF_UNEXPLAINED = 1.5  # times the first guess
# large.py: how long to iterate, and where to choose.
LARGE = 150_000  # Cells up to which the last hundredths of a dB are cheap.
SPARSE = 6  # Cells across per view, from which a scan has very few views.
START_BLUR = 1.2  # times the blur that is best for the filtered back projection itself
# A solve has settled when the image moves less between two checks than these shares of its
# contrast, or of its way from the start image.
SETTLED_OF_CONTRAST = 5e-5
SETTLED_OF_WAY = {"trial": 0.04, "large": 0.025, "small": 0.008}
# Data count as exact if TV moves a cell by less than this share of the contrast. The tolerances
# then shrink in proportion, down to the second number.
EXACT_DATA, FINEST = 2e-3, 0.01
# The iterations of a first solve that converges quickly, and of one whose trials need them all.
QUICK_PACE, SLOW_PACE = 25, 80
EFFORT = {"large": 0.5, "small": 1.5}
EFFORT_AFTER_COARSER = 0.27
COARSEST = 200  # cells per side
BLUR_FOR_COARSER = 1.0  # cells
FROM_STAND_IN = 1.12  # times the weights that were chosen on a coarser grid
GENERAL_PATIENCE = 2  # operators.py
# noise.py: a smoothing operator's samples are predicted best by a weight that is too low for the
# image.
TINY_PROBLEM = 1.4
FINE_PATIENCE = 2
WINDOW_CELLS = {1: 128**2, 2: 128**2, 3: 64**2, 4: 64**2}  # per slice, for each of the windows
WINDOWS = 3

# htc.py: offsets in measured air favour negative values slightly, and real ones do so by far.
SIGNED_ERROR_IN_CT = 0.9
LEVEL_SHARES = (0.1, 0.2, 0.4, 0.7, 1.0)

# pictures.py levin: a measured PSF that does not quite fit.
PSF_ERROR = 4.2e-4  # the weight that one typically needs, over the contrast
PSF_EXCESS = 0.7  # the share of the unexplained error that counts as noise
# pictures.py exact_psf and wrong_psf: the evidence that an exact PSF does not give.
PSF_FILLED_NULLS = 0.01  # in twice the log-likelihood, for each frequency
PSF_EXCESS_VARIANCE = 0.13  # squared cells
PSF_GUIDED = {"edge_weight": 3.3, "edge_jump": 7e-3, "rounding": 8e-3, "reach": 1.5, "rounds": 2}
PSF_TEXTURE = {"texture_weight": 1.1, "texture_scale": 0.05, "edge_weight": 1.3}
