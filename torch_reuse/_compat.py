"""All that exists only to open what earlier releases stored. Importing it is enough for pickles."""

import sys

from torch_reuse._data.arrays import ArrayDataset  # noqa: F401
from torch_reuse._data.batch import Batch  # noqa: F401
from torch_reuse._data.matrices import CSR as SparseRows  # noqa: F401
from torch_reuse._fit.settings import PaperSettings, Settings  # noqa: F401
from torch_reuse._objective.model import Observer  # noqa: F401
from torch_reuse._training_loop.run import Arguments  # noqa: F401

# Pickles of release 0.1 look for the classes above in these modules. This one answers for them.
_OLD = "data.arrays data.batch data.sparse epochs.run fitting.settings objectives.model"
sys.modules.update({f"torch_reuse.{name}": sys.modules[__name__] for name in _OLD.split()})
