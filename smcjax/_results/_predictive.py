"""Draws from a model's prior, and data that are simulated at draws of its parameters."""

import math

import jax
from jax import Array

from .._backend import PyTree, chunked_map
from .._models import Model, is_unchanged, layout_of, replicator_of, users_errors
from ._inference_data import DRAWS, Groups, Variable, variables


def check_can_simulate(model: Model) -> None:
    """Its function is traced once more, and must still be what was fitted."""
    if replicator_of(model) and not is_unchanged(model):
        raise ValueError(
            "The model's function reads values that have changed since the model was built, so "
            "predictive would simulate another model. Restore them, or fit the model again."
        )


def predictive_groups(
    key: Array, model: Model, draws: PyTree, known: Groups, chunk_size: int
) -> Groups:
    """For draws by [chain, draw, ...], with the axes that the `known` groups give their sites."""
    joint, shape = model._joint, jax.tree.leaves(draws)[0].shape[:2]
    keys, replicate = jax.random.split(key, (3, math.prod(shape))), replicator_of(model)
    observed = known.get("observed_data", {})

    def for_each(function: PyTree, *inputs: PyTree) -> PyTree:
        def mapped(own: PyTree) -> PyTree:
            return chunked_map(lambda x: function(*x), own, chunk_size, in_axis=0, out_axis=0)

        with users_errors():
            return jax.device_get(jax.jit(mapped)(inputs))

    def named(values: PyTree) -> dict[str, Variable]:
        return variables(jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), values), *DRAWS)

    samples = {"posterior": jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)}
    groups: Groups = {}
    if all(site.proper for site in layout_of(joint).sites):
        samples["prior"] = for_each(lambda own: joint.constrain(joint.draw(own)[0]), keys[2])
        groups["prior"] = {
            name: Variable(x, known["posterior"][name].axes)
            for name, (x, _) in named(samples["prior"]).items()
        }
    for own, (group, values) in zip(keys, samples.items(), strict=False):
        data = named(for_each(replicate, own, values)) if replicate else {}
        groups[f"{group}_predictive"] = {
            name: Variable(_cut_like(x, observed[name].values), (*DRAWS, *observed[name].axes))
            for name, (x, _) in data.items()
            if name in observed
        }
    return groups


def _cut_like(simulated: PyTree, data: PyTree) -> PyTree:
    """A run may have seen only the first rows."""
    return simulated[:, :, : len(data)] if simulated.ndim - 2 == data.ndim > 0 else simulated
