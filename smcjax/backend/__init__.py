"""JAX and the device: pytrees, input checks, random draws, matrix routines, shards and memory."""

from . import _check as check
from . import _hosts as hosts
from . import _variates as variates
from ._blas import one_blas_thread
from ._check import calling, is_traced, positive, warn
from ._chunks import chunked_map, in_chunks, merge_runs, merged_map
from ._hosts import spanned_by, to_numpy
from ._memory import check_fits, chunk_size_for
from ._numerics import (
    cholesky,
    eigh,
    inverse_factor,
    next_above,
    next_below,
    product,
    scaled_std,
    solve_lower,
    unit_of,
)
from ._package import VERSION, optional_module
from ._platform import (
    computed_once,
    default_chunk_size,
    device,
    on_cpu,
    on_mesh,
    platform,
    pool_width,
)
from ._pytree import (
    PyTree,
    cached_by_shape,
    holds_nan,
    leaf_names,
    pytree,
    repeated,
    select,
    static,
    when,
)
from ._random import (
    as_threefry,
    call_with_key,
    folded,
    keys_at,
    lane_keys,
    nearly_normal,
    normal_quantile,
    normals_and_uniforms,
    random_uniforms,
    sobol_uniforms,
    split,
)
from ._shards import UNSHARDED, Shards, automatically_sharded
