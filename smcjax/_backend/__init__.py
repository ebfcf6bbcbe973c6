"""JAX and the device: pytrees, arrays, random draws, shards, and traced and compiled programs."""

from . import _check as check
from . import _hosts as hosts
from . import _variates as variates
from ._arrays import (
    assert_same_shapes,
    at,
    collapse,
    cond,
    cummax,
    cummin,
    donatable,
    fori_loop,
    is_on_numpy,
    log_sigmoid,
    log_softmax,
    logsumexp,
    map_in_turn,
    opaque,
    read_slice,
    repeated,
    room_like,
    scan,
    select,
    shortcut,
    sigmoid,
    softmax,
    sort_by_first,
    top_k,
    traced_once,
    value_and_slope,
    vmap,
    when,
    while_loop,
    write_slice,
    xp,
)
from ._blas import one_blas_thread, users_blas_threads
from ._check import calling, is_traced, positive, warn
from ._chunks import chunked_map, in_chunks, merge_runs, merged_map
from ._code import Seen, with_faster_samplers
from ._columns import over_columns
from ._compiling import Compiled, cached_by_shape, compiled
from ._crossing import (
    as_jax_arrays,
    can_leave_jax,
    compile_ahead,
    compiled_call,
    is_eager,
    on_numpy,
)
from ._derivatives import UNKNOWN, Derivative, Varied, held_fixed, undifferentiated, with_derivative
from ._hosts import spanned_by, to_numpy
from ._jaxprs import factorises, lapack_load, primitives_in
from ._memory import check_fits, chunk_size_for
from ._numerics import (
    cholesky,
    eigh,
    finite,
    inverse_factor,
    inverted,
    next_above,
    next_below,
    precision,
    product,
    scaled_std,
    singular_axes,
    solve_lower,
    squared_norms,
    unit_of,
    weighted_sum,
)
from ._package import VERSION, optional_module
from ._placing import brought, on_the_cpu, resident
from ._platform import computed_once, default_chunk_size, on_cpu, on_mesh, platform, pool_width
from ._program import Program, Signature, full_precision, is_data, settings
from ._pytree import PyTree, holds_nan, leaf_names, pytree, static
from ._random import (
    as_threefry,
    call_with_key,
    folded,
    is_key,
    jax_key,
    key_beside,
    key_data,
    keys_at,
    lane_keys,
    nearly_normal,
    normal_quantile,
    normals_and_uniforms,
    random_uniforms,
    sobol_uniforms,
    split,
    threefry,
    uniform,
)
from ._sameness import Identity, Static, fixed, key_of
from ._shards import UNSHARDED, Shards, automatically_sharded
from ._slices import in_slices
from ._waits import count_up_to, light_cond, outruns_a_wait, sums_of_runs
from ._work import largest_array, nanoseconds, working_bytes
