import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.core.chunks import chunked_map


@pytest.mark.parametrize("total", [5, 24, 21, 23])
def test_each_item_is_mapped_once_in_bounded_batches(total):
    batches = []

    def double(x):
        batches.append(np.array(x))
        return 2 * x

    def function(x):
        return {"pair": jnp.stack([x, jax.pure_callback(double, x, x, vmap_method="expand_dims")])}

    items = np.arange(total, dtype=np.float32)
    pairs = chunked_map(function, items, chunk_size=8, in_axis=0, out_axis=0)["pair"]
    np.testing.assert_array_equal(pairs, np.column_stack([items, 2 * items]))
    np.testing.assert_array_equal(np.sort(np.concatenate(batches)), items)
    assert max(map(len, batches)) <= 8
