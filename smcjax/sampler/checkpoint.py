"""Keep a run's state in a file, and take it up again only for the same call."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core import hosts
from smcjax.core.compiling import compiled
from smcjax.core.population import Point, Population
from smcjax.core.pytree import PyTree, leaf_names
from smcjax.io import archive
from smcjax.io.locations import FilePath
from smcjax.models.bound import Function
from smcjax.models.digest import digest_of
from smcjax.sampler.course import Course
from smcjax.sampler.opening import first_state
from smcjax.sampler.placement import shardings
from smcjax.sampler.plan import Plan
from smcjax.sampler.state import SMCState

_PROBES = 8
_TOLERANCE, _SAME_COMPILER_TOLERANCE = 1e-4, 5e-6
_PARTS = ("num_particles", "num_chains", "max_stages", "path", "move", "kernel", "estimator")
_EXTRAS = ("start", "earlier", "refiner", "recycling", "script")


class Checkpoint:
    """The file of one call.

    Code has no identity that outlives a process or a release of JAX, so a model is known by its
    data and by what it says of a few stored particles.
    """

    def __init__(self, path: FilePath, plan: Plan, key: Array) -> None:
        self._path, self._plan, self._key = Path(path), plan, key
        self._saved = False
        options = {name: _describe(getattr(plan, name)) for name in (*_PARTS, *_EXTRAS)}
        options |= {
            "key": digest_of(jax.random.key_data(key)),
            "precision": jnp.result_type(float).name,
        }
        options["course"] = None if type(plan.course) is Course else _describe(plan.course)
        options["mesh"] = plan.shards.count
        self._call: dict[str, Any] = {
            "parameters": {name: list(shape) for name, shape in plan.model.layout.shapes.items()},
            "data": digest_of(plan.model.as_given),
            "options": options,
            "jax": jax.__version__,
        }

    def save(self, state: SMCState) -> None:
        """Replace the file."""
        points = jax.device_get(_some_points(state._population))
        tree = {"state": _with_words(state), "points": points, **_probe(self._plan, points)}
        if not self._saved and not _agree(tree["probe"], _probe(self._plan, points)["probe"]):
            raise ValueError(
                "The model gives other answers when asked again, so no run of it can be resumed. "
                "Draw all noise from the key or the generator that it is given."
            )
        self._saved = True
        archive.write(self._path, "checkpoint", self._call, _by_name(tree))

    def restore(self) -> SMCState | None:
        """The state in the file, or None if there is no file yet."""
        shards, exists = self._plan.shards, self._path.exists()
        if all(hosts.anywhere(shards, exists, not exists)):
            raise archive.FileError(f"Only some hosts see {self._path}; put it on a shared disk.")
        if not exists:
            archive.remove_partials(self._path)
            return None
        call, arrays = archive.read(self._path, "checkpoint")
        with archive.blaming(self._path):
            self._check_call(call)
        shapes = jax.eval_shape(self._blank, self._plan, self._key)
        wanted = _by_name(shapes)
        if any(_type(arrays.get(name)) != _type(x) for name, x in wanted.items()):
            raise self._refusal("another configuration, or is damaged: its state has other arrays")
        stored = jax.tree.unflatten(jax.tree.structure(shapes), map(arrays.get, wanted))
        self._check_model(_probe(self._plan, stored["points"]), arrays, call["jax"])
        state = stored["state"]
        if shards.mesh is None:
            state = jax.tree.map(jnp.array, state)
        else:
            state = jax.tree.map(_distribute, state, shardings(shards, state))
        archive.remove_partials(self._path)
        key = jax.random.wrap_key_data(state._key, impl=jax.random.key_impl(self._key))
        return dataclasses.replace(state, _key=key)

    @staticmethod
    def _blank(plan: Plan, key: Array) -> dict[str, PyTree]:
        state = first_state(plan, key)
        return {"state": _with_words(state), "points": _some_points(state._population)}

    def _check_call(self, call: dict[str, Any]) -> None:
        own, theirs = self._call["options"], call["options"]
        if call["parameters"] != self._call["parameters"]:
            raise self._refusal(f"another model, with the parameters {call['parameters']}")
        if changed := [name for name in own if own[name] != theirs.get(name)]:
            raise self._refusal(f"another configuration: it differs in {', '.join(changed)}")
        # Before version 3 the hash took in computed scales, whose last digits need not repeat.
        hashed = call["jax"] is not None or self._plan.model.as_given is self._plan.model.joint
        if hashed and call["data"] != self._call["data"]:
            raise self._refusal("another data set, or a prior with other parameters")

    def _check_model(self, own: dict[str, Array], stored: dict[str, Any], release: Any) -> None:
        """A file without a release of JAX is older than the parts."""
        tolerance = _SAME_COMPILER_TOLERANCE if release == jax.__version__ else _TOLERANCE
        same = _agree(own["probe"], stored.get("probe"))
        if release is not None:
            same = same and _agree(own["parts"], stored.get("parts"), tolerance)
        if not same:
            raise self._refusal("another model: its densities at the stored particles differ")

    def _refusal(self, cause: str) -> archive.FileError:
        return archive.FileError(
            f"{self._path} is a checkpoint of {cause}. Repeat the call that wrote it, or give "
            "checkpoint another path."
        )


def began_at_prior(path: str | None) -> bool:
    """Whether this is the checkpoint of a run without phases or a start."""
    try:
        options = archive.read_meta(path, "checkpoint")["options"] if path else None
        return options is not None and options["course"] is None and options["start"] is None
    except (OSError, archive.FileError, KeyError, TypeError):  # for `restore` to explain
        return False


def _type(array: Any) -> Any:
    return None if array is None else (array.shape, array.dtype)


def _distribute(array: np.ndarray, sharding: jax.sharding.Sharding) -> Array:
    return jax.make_array_from_callback(array.shape, sharding, lambda block: array[block])


@jax.jit
def _some_points(population: Population) -> Point:
    shards, indices = population.shards, jnp.arange(_PROBES) * 7919 % population.size
    return shards.whole(population.particles.take(indices).point)


@compiled()
def _probe(plan: Plan, points: Point) -> dict[str, Array]:
    model = plan.model.on_one_device().without_gradient()
    return {"probe": model.probe(points), "parts": model.probe_parts(points)}


def _agree(first: Any, second: Any, tolerance: float = _TOLERANCE) -> bool:
    alike = np.shape(first) == np.shape(second)
    return alike and np.allclose(first, second, tolerance, _TOLERANCE, equal_nan=True)


def _with_words(state: SMCState) -> SMCState:
    return dataclasses.replace(state, _key=jax.random.key_data(state._key))


def _by_name(tree: PyTree) -> dict[str, Any]:
    return dict(zip(leaf_names(tree), jax.tree.leaves(tree), strict=True))


def _describe(node: Any) -> Any:
    """A part of the plan in plain values. Of a user's function, only the data are seen."""
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if dataclasses.is_dataclass(node) and not isinstance(node, Function):
        fields = {name: _describe(value) for name, value in vars(node).items()}
        return {type(node).__name__: fields}
    if isinstance(node, tuple | list):
        return list(map(_describe, node))
    return digest_of(node)
