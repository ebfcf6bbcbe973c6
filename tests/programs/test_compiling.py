import gc
import weakref

import jax.numpy as jnp

from smcjax.programs import _compiling as compiling
from tests.support import compilations


def test_only_the_programs_that_were_used_last_are_kept(monkeypatch):
    monkeypatch.setattr(compiling, "MAX_PROGRAMS", 3)
    monkeypatch.setattr(compiling, "_programs", {})
    double = compiling.compiled()(lambda x: 2 * x)
    inputs = [jnp.ones(size) for size in range(1, 5)]
    dropped = weakref.ref(double.suited_to(inputs[1]))
    for index in (0, 1, 2, 0, 3):
        double(inputs[index])
    gc.collect()
    assert dropped() is None
    for index, count in ((0, 0), (2, 0), (3, 0), (1, 1)):
        with compilations() as seen:
            assert double(inputs[index]).tolist() == [2] * (index + 1)
        assert len(seen) == count
