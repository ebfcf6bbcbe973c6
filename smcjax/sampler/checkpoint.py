"""Keep a run's state in a file, and take it up again only for the same call."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core import hosts
from smcjax.core.population import Point, Population
from smcjax.core.pytree import PyTree, leaf_names
from smcjax.io import archive
from smcjax.models.bound import Bound
from smcjax.models.digest import digest_of
from smcjax.sampler.course import Course
from smcjax.sampler.opening import first_state
from smcjax.sampler.placement import shardings
from smcjax.sampler.plan import Plan
from smcjax.sampler.state import SMCState

_PROBES = 8
_PARTS = ("num_particles", "num_chains", "max_stages", "path", "move", "kernel", "estimator")
_EXTRAS = ("start", "earlier", "refiner", "recycling", "script")


class Checkpoint:
    """The file of one call.

    Code has no identity that outlives a process or a release of JAX, so a model is known by its
    data and by what it says of a few stored particles.
    """

    def __init__(self, path: archive.FilePath, plan: Plan, key: Array) -> None:
        self._path, self._plan, self._key = Path(path), plan, key
        self._saved = False
        options = {name: _describe(getattr(plan, name)) for name in (*_PARTS, *_EXTRAS)}
        options |= {
            "key": digest_of(jax.random.key_data(key)),
            "precision": jnp.result_type(float).name,
        }
        options["course"] = None if type(plan.course) is Course else _describe(plan.course)
        options |= {"chunk_size": plan.model.chunk_size, "mesh": plan.shards.count}
        self._call: dict[str, Any] = {
            "parameters": {name: list(shape) for name, shape in plan.model.layout.shapes.items()},
            "data": digest_of(plan.model.joint),
            "options": options,
        }

    def save(self, state: SMCState) -> None:
        """Replace the file."""
        points = jax.device_get(_some_points(state._population))
        tree = {"state": _with_words(state), "points": points, "probe": _probe(self._plan, points)}
        if not self._saved and not _agree(tree["probe"], _probe(self._plan, points)):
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
        own, theirs = self._call["options"], call["options"]
        if call["parameters"] != self._call["parameters"]:
            raise self._refusal(f"another model, with the parameters {call['parameters']}")
        if changed := [name for name in own if own[name] != theirs.get(name)]:
            raise self._refusal(f"another configuration: it differs in {', '.join(changed)}")
        if call["data"] != self._call["data"]:
            raise self._refusal("another data set, or a prior with other parameters")
        points = Point(*(arrays.get(f"points.{name}") for name in Point._fields))  # type: ignore[arg-type]
        probe = _probe(self._plan, points)
        if not _agree(probe, arrays["probe"]):
            raise self._refusal("another model: its densities at the stored particles differ")
        shapes = {
            "state": jax.eval_shape(lambda *x: _with_words(first_state(*x)), self._plan, self._key)
        }
        wanted = _by_name(shapes)
        if any(name not in arrays or arrays[name].shape != x.shape for name, x in wanted.items()):
            raise self._refusal("another configuration: its state has other arrays")
        state = jax.tree.unflatten(jax.tree.structure(shapes), map(arrays.get, wanted))["state"]
        if shards.mesh is None:
            state = jax.tree.map(jnp.array, state)
        else:
            state = jax.tree.map(_distribute, state, shardings(shards, state))
        archive.remove_partials(self._path)
        key = jax.random.wrap_key_data(state._key, impl=jax.random.key_impl(self._key))
        return dataclasses.replace(state, _key=key)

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


def _distribute(array: np.ndarray, sharding: jax.sharding.Sharding) -> Array:
    return jax.make_array_from_callback(array.shape, sharding, lambda block: array[block])


@jax.jit
def _some_points(population: Population) -> Point:
    shards, indices = population.shards, jnp.arange(_PROBES) * 7919 % population.size
    return shards.whole(population.particles.take(indices).point)


@jax.jit
def _probe(plan: Plan, points: Point) -> Array:
    return plan.model.on_one_device().without_gradient().probe(points)


def _agree(first: Any, second: Any) -> bool:
    return np.allclose(first, second, rtol=1e-4, atol=1e-4)


def _with_words(state: SMCState) -> SMCState:
    return dataclasses.replace(state, _key=jax.random.key_data(state._key))


def _by_name(tree: PyTree) -> dict[str, Any]:
    return dict(zip(leaf_names(tree), jax.tree.leaves(tree), strict=True))


def _describe(node: Any) -> Any:
    """A part of the plan in plain values. Of a user's function, only the data are seen."""
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if dataclasses.is_dataclass(node) and not isinstance(node, Bound):
        fields = {name: _describe(value) for name, value in vars(node).items()}
        return {type(node).__name__: fields}
    if isinstance(node, tuple | list):
        return list(map(_describe, node))
    return digest_of(node)
