"""What users define, and the flat unconstrained form in which samplers see it."""

from . import _forms as forms
from . import _prior as priors
from . import _sites as sites
from ._arguments import as_jax, check_args, with_arrays
from ._bound import Bound, Function, Remembering, bind, is_function, random_call
from ._costs import Counts
from ._cube import prior_transform
from ._digest import constants_of, digest_of
from ._estimated import EstimatedModel, Estimator, flattened, from_estimator
from ._flat import FlatModel, StartDensity, View
from ._folded import Folded, Symmetry
from ._hierarchy import (
    Frame,
    Observation,
    ResolvedModel,
    dependent_sites,
    prior_frame,
    scaled_coordinates,
)
from ._host import (
    USE_ON_HOST,
    OnHost,
    bind_on_host,
    call_on_host,
    deriver_of,
    on_host,
    on_pool_of,
    users_errors,
)
from ._integers import Ranges, ranges_of
from ._joint import (
    Joint,
    Layout,
    Site,
    evaluation_bytes,
    evaluation_seconds,
    gradient_obstacle,
    latent_shapes,
    layout_of,
    periodic_coordinates,
    reach_of,
    widest_batch,
)
from ._ledger import Ledger, keeping_derived
from ._likelihood import Axes, Likelihood, Named, Reading
from ._model import Explicit, Model, log_prior_at, model_of, reader_of
from ._numpyro_bridge import from_numpyro, replicator_of
from ._prior import Prior, periodic
from ._randomness import check_noise_is_traced
from ._reduced import whole_of, with_powers
from ._reducing import reduced
from ._resumable import Estimates, Resumable
from ._sites import pin_validation
from ._tracing import Definition, entry_point, traced
from ._updates import apply_update, conform, screened_weights
from ._watch import Stopped, Watch, watching
from ._widening import NUM_POINTS, WideDensity, can_repeat_calls, is_unchanged, wide_density
