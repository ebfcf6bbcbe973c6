import functools
import gc
import weakref

import jax.numpy as jnp

from smcjax._backend import _compiling as compiling
from tests.support import compilations


def test_only_the_programs_that_were_used_last_are_kept(monkeypatch):
    made, build = [], compiling._jitted.__wrapped__

    def noting(*kind):
        made.append(weakref.ref(program := build(*kind)))
        return program

    monkeypatch.setattr(compiling, "_jitted", functools.lru_cache(3)(noting))
    double = compiling.compiled()(lambda x: 2 * x)
    inputs = [jnp.ones(size) for size in range(1, 5)]
    for index in (0, 1, 2, 0, 3):
        double(inputs[index])
    gc.collect()
    assert [x() is None for x in made] == [False, True, False, False]
    for index, count in ((0, 0), (2, 0), (3, 0), (1, 1)):
        with compilations() as seen:
            assert double(inputs[index]).tolist() == [2] * (index + 1)
        assert len(seen) == count
