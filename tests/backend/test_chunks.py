import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax._backend import chunked_map, merged_map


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


@pytest.mark.parametrize("varies", ["items", "shared", "closure"])
def test_a_merged_map_is_a_map_whatever_the_runs_share(varies):
    items, scales = jnp.arange(60.0).reshape(5, 3, 4), jnp.arange(5.0)

    def run(items, scale):
        def function(shared, item):
            return shared * jnp.cumsum(item) * (scale if varies == "closure" else 1)

        return merged_map(function, scale if varies == "shared" else 1.0, items, chunk_size=8)

    expected = np.cumsum(items, axis=1) * (1 if varies == "items" else scales[:, None, None])
    np.testing.assert_array_equal(jax.vmap(run)(items, scales), expected)
    twice = jax.vmap(jax.vmap(run), (0, None))(jnp.stack([items, -items]), scales)
    np.testing.assert_array_equal(twice, np.stack([expected, -expected]))
