"""One of the two processes that test_mesh.py starts, in a namespace that has only loopback."""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpyro.distributions as dist

import smcjax
from tests.storage.resumable import run


def main(folder, index):
    jax.config.update("jax_num_cpu_devices", 2)
    address = "127.0.0.1:7654"
    jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    options = {"size": 16_000, "refine": True, "mesh": mesh}
    unbroken = run(**options)
    with warnings.catch_warnings(action="ignore"):
        # Only one host's clock runs out, and both must stop.
        run(checkpoint=folder / "run", max_seconds=1e-9 if index else None, **options)
        run(checkpoint=folder / "run", max_evaluations=40_000, **options)
    resumed = run(checkpoint=folder / "run", progress=True, **options)
    smcjax.save(folder / "result", resumed)
    model = smcjax.abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), 1.0)
    report = {
        "devices": [jax.local_device_count(), jax.device_count()],
        "unbroken": float(unbroken.log_evidence),
        "resumed": float(resumed.log_evidence),
        "summary": repr(resumed.summary()),
        "abc": float(smcjax.abc.sample(jax.random.key(0), model, 0.1, 8000, mesh=mesh).mean()),
    }
    (folder / f"{index}.json").write_text(json.dumps(report))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
