"""What a run returns: results, messages, tables, ArviZ's containers, pooling and comparison."""

from . import _exporting as exporting
from ._advice import FLAG_ADVICE, STATUS_ADVICE
from ._comparison import check_names, compare, evidence_table
from ._cross_validation import CrossValidation
from ._digits import ROUNDINGS, narrowed
from ._history import Batches, FinalPopulation, History, Provenance
from ._inference_data import DRAWS, Coords, Dims, Groups, Variable, variables
from ._kept import Kept
from ._outcome import Outcome, SamplingError, SamplingWarning, check_posterior, reported
from ._pooling import pool
from ._result import Result, total
from ._summary import ROWS_SHOWN, Table, evenly_spaced, printable, quantiles, scalars, summarise
