from . import (
    effects as effects,
    metrics as metrics,
    noise as noise,
    phantoms as phantoms,
    plots as plots,
)
from ._base.orientation import to_image as to_image
from ._base.threads import (
    get_num_threads as get_num_threads,
    set_num_threads as set_num_threads,
)
from .auto.outcome import Reconstruction as Reconstruction
from .auto.pipeline import Pipeline as Pipeline
from .checks import (
    check_adjoint as check_adjoint,
    check_gradient as check_gradient,
    check_penalty as check_penalty,
)
from .evidence.assess import Evidence as Evidence, assess as assess
from .functionals.adaptive import AdaptiveNID as AdaptiveNID
from .functionals.bank import FilterBank as FilterBank
from .functionals.guided import GuidedTV as GuidedTV
from .functionals.learned import LearnedSchedule as LearnedSchedule
from .functionals.levels import MaterialLevels as MaterialLevels
from .functionals.nid import NID as NID, TotalVariation as TotalVariation
from .functionals.robust import RobustFit as RobustFit
from .functionals.scheduled import ScheduledFunctional as ScheduledFunctional
from .functionals.schedules import (
    Constant as Constant,
    Geometric as Geometric,
    Sigmoid as Sigmoid,
)
from .io.raw import ScanError as ScanError
from .model.effects.base import Effect as Effect
from .model.effects.hardening import BeamHardening as BeamHardening
from .model.noise.base import NoiseModel as NoiseModel
from .model.noise.level import estimate_noise as estimate_noise
from .operators.blur import Blur as Blur
from .operators.fbp import fbp as fbp
from .operators.gradient import (
    SmoothedGradient as SmoothedGradient,
    SymmetrisedGradient as SymmetrisedGradient,
)
from .operators.ray.transform import (
    CpuProjector as CpuProjector,
    ray_transform as ray_transform,
)
from .penalties.base import Penalty as Penalty
from .penalties.classic import (
    AcarVogel as AcarVogel,
    ExponentialPeronaMalik as ExponentialPeronaMalik,
    GemanMcClure as GemanMcClure,
    Huber as Huber,
    PeronaMalik as PeronaMalik,
    Tukey as Tukey,
)
from .penalties.designed import DesignedFlux as DesignedFlux
from .penalties.shifted import ShiftedPeronaMalik as ShiftedPeronaMalik
from .penalties.spline import SplinePenalty as SplinePenalty
from .pictures.restore import deblur as deblur, denoise as denoise
from .runs.reconstruct import reconstruct as reconstruct
from .scans.load import load_scan as load_scan
from .scans.scan import Scan as Scan
from .solvers.denoiser import NeuralDenoiser as NeuralDenoiser
from .solvers.result import Result as Result, Status as Status, Step as Step
from .solvers.searches import Armijo as Armijo, StepRule as StepRule, Wolfe as Wolfe
from .solvers.solvers import (
    ArmijoSolver as ArmijoSolver,
    BBWolfeSolver as BBWolfeSolver,
    LBFGSSolver as LBFGSSolver,
    Solver as Solver,
)
from .tuning.learn import learn as learn
from .tuning.tune import Tuned as Tuned, choose_weight as choose_weight, tune as tune
from .volumes.run import reconstruct_volume as reconstruct_volume

__version__: str
