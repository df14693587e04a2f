from .equation.identify import identify as identify
from .equation.model import Equation as Equation
from .errors import InputError as InputError
from .errors import ReliabilityWarning as ReliabilityWarning
from .integrate.signal import Signal as Signal
from .integrate.solution import Solution as Solution
from .integrate.solution import Status as Status
from .integrate.solve import solve as solve
from .io.load import load_snapshots as load_snapshots
from .learn.fit import fit as fit
from .learn.galerkin import galerkin as galerkin
from .learn.refine import refine as refine
from .learn.reprojection import reproject as reproject
from .loading import load_model as load_model
from .model.prediction import Prediction as Prediction
from .pde.base import PDE as PDE
from .pde.equations import AdvectionDiffusion as AdvectionDiffusion
from .pde.equations import KuramotoSivashinsky as KuramotoSivashinsky
from .pde.equations import NavierStokes2D as NavierStokes2D
from .pde.perturb import perturb as perturb
from .rom.model import ReducedModel as ReducedModel
from .space.grid import Grid as Grid
from .space.norms import cumulative_error as cumulative_error
from .space.norms import relative_error as relative_error
from .space.snapshots import Snapshots as Snapshots

__version__: str
