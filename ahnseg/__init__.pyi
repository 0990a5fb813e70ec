from .config import Config as Config
from .config import load_config as load_config
from .datasets.opening import open_dataset as open_dataset
from .errors import AhnsegError as AhnsegError
from .evaluation.evaluate import Evaluation as Evaluation
from .evaluation.evaluate import evaluate as evaluate
from .inference.higher_order import higher_order_energy as higher_order_energy
from .inference.options import METHODS as METHODS
from .inference.solve import Solution as Solution
from .inference.solve import solve as solve
from .network.constructors import potts_grid as potts_grid
from .network.constructors import robust_pn as robust_pn
from .network.constructors import strict_pn as strict_pn
from .network.energy import energy as energy
from .network.network import FREE as FREE
from .network.network import Network as Network
from .network.storage import load_network as load_network
from .network.storage import save_network as save_network
from .pipeline.model import Model as Model
from .pipeline.model_file import load_model as load_model
from .pipeline.model_file import save_model as save_model
from .pipeline.segmentation import Segmentation as Segmentation
from .pipeline.segmenting import refine as refine
from .pipeline.segmenting import segment as segment
from .training.train import train as train

__version__: str
