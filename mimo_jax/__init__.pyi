from .allocation.api import evaluate as evaluate
from .allocation.api import outage_probability as outage_probability
from .allocation.api import solve as solve
from .allocation.api import worst_rate as worst_rate
from .allocation.explanation import Explanation as Explanation
from .allocation.explanation import explain as explain
from .analysis.summary import summarize as summarize
from .analysis.tables import as_table as as_table
from .core.errors import InputError as InputError
from .core.errors import ModelWarning as ModelWarning
from .core.status import Status as Status
from .engine.api import draw as draw
from .engine.api import sweep as sweep
from .phy.channels import Channels as Channels
from .plotting.plots import plot as plot
from .problem.solution import Solution as Solution
from .problem.types import Problem as Problem
from .scenario.each import each as each
from .sources.file.api import read as read
from .store.reading import load as load

__version__: str
