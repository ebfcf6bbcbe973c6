"""Bring a file up to the present format.

Up to version 3, files named the classes and the attributes of the code that wrote them. The tables
here are about those files, so no later change of the code alters them.
"""

import json
import math
import re
from typing import Any

import numpy as np

from .._backend import PyTree

# A class became the record of its name in snake case, and an attribute the field of its name
# without an underscore, but for these. Options named a class without its folder.
_RECORDS = {
    "sampler.Result": "run",
    "abc.Result": "abc_run",
    "ssm.FilterResult": "filter_run",
    "densities.Mixture": "mixture",
    "Mixture": "random_scan",
    "Particles": "points",
    "Tuning": "local_tuning",
    "_Begun": "pmmh_chains",
    "_GibbsState": "gibbs_chains",
    "Transport": "forward_backward",
    "Race": "one_hit",
    "OneProposal": "r_hit",
    "ManyProposals": "r_hit_multiple",
    "Fitted": "fitted_proposal",
}
_FIELDS = {
    "Layout": {"num_observations": "num_terms"},
    "Source": {"went_on": "continued"},
    "Ending": {
        "particles": "points",
        "log_evidence": "last_log_evidence",
        "flags": "inherited_flags",
    },
    "Shards": {"count": "num_devices"},
    "Errors": {"remembers": "by_roots", "blind": "unmixed"},
    "Cloud": {"num_sound": "num_valid"},
    "FilterResult": {"_source": "model"},
    "Draws": {"_last": "chains"},
    "_Begun": {"particles": "points"},
}
_DROPPED = {"_likelihood", "mesh"}  # they were always null
_DISSOLVED = {"layout", "source", "ending", "shards"}  # their fields joined their holder's
_PATHS = {"Custom": "custom", "PopulationMonteCarlo": "tolerances"}
_WITH_FUNCTIONS = '"record": "(custom_path|growing|metropolis|gibbs|forward_backward)"'
_ARRAYS = [
    (r"^points\.", "probe.points."),
    (r"^probe$", "probe.totals"),
    (r"^parts$", "probe.parts"),
    (r"^state\._?", ""),
    (r"^history\._", "history."),
    (r"^population\.particles", "points"),
    (r"^population\.", ""),
    (r"^counts\.totals", "counts"),
    (r"^batches", "extras.batches"),
    (r"^refiner", "extras.density"),
    (r"^course", "extras.phases"),
    (r"^(extras\.phases\.answer)\.particles", r"\1.points"),
    (r"^(recycler\.\w+)\.totals", r"\1"),
    (r"^(recycler\.\w+\.buffer)\.particles", r"\1.points"),
    (r"^recycler", "extras.recycling"),
    (r"^((extras\.phases\.answer\.)?errors)\.remembers", r"\1.by_roots"),
    (r"^((extras\.phases\.answer\.)?errors)\.blind", r"\1.unmixed"),
    (r"^points\.memory\.num_sound", "points.memory.num_valid"),
]


Json = dict[str, Any]
_SAMPLER = "num_particles num_chains path move kernel variance_estimator refine"
_DEFAULT = "phases goals importance trimmed_to"
_NEW_IN_6 = {
    "run": ["observed", "needed", "estimates", "derived"],
    "abc_run": ["observed", "needed", "estimates", "derived", "adjusted"],
    "filter_state": ["log_likelihood_se"],
    "filter_run": ["log_likelihood_se"],
    "cloud": ["families"],
    "sweep_state": ["tuning"],
    "pmmh_chains": ["filter"],
}


def migrated(kind: str, version: int, meta: Json, arrays: Json) -> tuple[Json, Json]:
    """The metadata and the arrays as the present release would have written them."""
    if version < 4:
        meta, arrays = _renamed(kind, version, meta, arrays)
    if version < 6 and kind == "result":
        meta = _with_new_fields(meta)
    if version < 6 and kind == "checkpoint":
        meta, arrays = meta | _defaults_of(version, meta["options"]), _with_one_funnel(arrays)
        for name in [x for x in arrays if x.endswith(".probits.turns")]:
            shape = *arrays[name].shape[:-2], len(arrays["points.position"]), 1
            arrays[name.removesuffix("turns") + "coarse"] = np.zeros(shape, bool)
        arrays = arrays | _blank_maps(arrays)
        if "extras.phases.num_draws" in arrays:
            arrays["extras.phases.doubles"] = np.array(False)
        if "target.epsilon" in arrays:
            arrays["extras.changing_at"] = np.zeros_like(arrays["target.epsilon"])
        if "extras.importance.moving" in arrays:
            arrays = arrays | _blank_search(arrays)
        if sum(map(math.prod, meta["parameters"].values())) == 1:  # unfitted maps had the index 1
            indices = (x for x in arrays if re.search(r"\.(tails\.axis|curves\.order)$", x))
            arrays = arrays | {name: 0 * arrays[name] for name in indices}
    return meta, arrays


def _with_new_fields(node: PyTree) -> PyTree:
    """The records that a result holds, at any depth, with null for what they lack."""
    match node:
        case {"record": str(name), "fields": dict(fields)}:
            own = {key: _with_new_fields(value) for key, value in fields.items()}
            return {"record": name, "fields": dict.fromkeys(_NEW_IN_6.get(name, ())) | own}
    return node


def _blank_search(arrays: Json) -> Json:
    """The search for modes on the host, with room for the ends of 32 climbs."""
    new: Json = {"num_stages": np.int32(0), "num_quiet": np.int32(0)}
    new |= {"ends.tops": np.zeros(32, bool), "ends.are_alike": False}
    for name in ("position", "log_prior", "log_likelihood"):
        new[f"ends.points.{name}"] = arrays[f"extras.importance.sample.points.{name}"][0, ..., :32]
    return {f"extras.importance.search.{name}": np.asarray(x) for name, x in new.items()}


def _blank_maps(arrays: Json) -> Json:
    """The chart's maps for four products and for 32 stretches, none of which is in use."""
    if (own := arrays.get("target.reference.chart.margins.centre")) is None:
        return {}
    size = len(own)
    zeros = {"products.axes": (size, 4), "products.centres": (4, 1), "products.powers": (size, 4)}
    zeros |= {"stretches.centre": (size, 1), "stretches.axes": (size, 32)}
    ones = {"stretches.scale": (size, 1), "stretches.factors": (32, 1)}
    return {
        f"target.reference.chart.{name}": np.full(shape, name in ones, own.dtype)
        for name, shape in (zeros | ones).items()
    }


def _with_one_funnel(arrays: Json) -> Json:
    """Version 5 had two records for a funnel, each with a reach that its code supplied."""
    new = {name: x for name, x in arrays.items() if ".bends.flare." not in name}
    for name, x in arrays.items():
        if name.endswith("chart.funnel.flare"):
            new[name.removesuffix("flare") + "reach"] = 12 / np.maximum(abs(x), 1e-30)
        elif name.endswith("bends.flare.flares"):
            owner = name.removesuffix("flare.flares")
            index, slopes = arrays[f"{owner}flare.axis"], arrays[f"{owner}flare.slopes"]
            axis = np.arange(x.shape[-2])[:, None] == index[..., None, None]
            fields = {"axis": axis, "centre": slopes[..., :1], "loadings": slopes[..., 1:]}
            fields |= {"flare": x, "reach": np.full(index.shape, 6)}
            new |= {f"{owner}funnel.{key}": y.astype(x.dtype) for key, y in fields.items()}
    return new


def _defaults_of(version: int, options: Json) -> dict[str, list[str]]:
    """The options that may have been defaults of that release, and are no longer.

    A call need not repeat those that are "unbound". If it differs only in those that are
    "superseded", and asks for a default sampler, that sampler adopts the particles.
    """
    path, move, kernel = (options[name] for name in ("path", "move", "kernel"))
    if "phases" in options:
        rough = np.isclose(options["phases"][-1]["fields"]["max_se"], 0.08)
        old = version < 5 and "importance" not in options
        return {"unbound": ["move", *["phases"] * int(rough)], "superseded": ["importance"] * old}
    if "importance" in options:
        return {}
    if path["record"] == "tolerances" and kernel["record"] == "one_hit" and version < 5:
        return {"unbound": ["kernel"], "superseded": ["importance", "adjust"]}
    plain = path == {"record": "tempering", "fields": {"pace": 0.5, "final": None}}
    plain = plain and kernel["record"] in ("random_scan", "hmc", "random_walk")
    # In version 5 a call with no parts made one pass if its particles did not divide into chains.
    if plain and (version == 1 or move["record"] == "resample_move"):
        return {"superseded": f"{_SAMPLER} {_DEFAULT}".split()}
    lengthens_now = kernel["record"] == "independent" and move["record"] == "waste_free"
    return {"unbound": ["move"] if lengthens_now and version < 5 else []}


def _renamed(kind: str, version: int, meta: Json, arrays: Json) -> tuple[Json, Json]:
    if kind == "result":
        tree = _result_node(meta)
        if tree["record"] in ("run", "abc_run"):  # version 1 has no suspects, and none has records
            tree["fields"] = {"suspects": None, "records": None} | tree["fields"]
        return tree, arrays
    for pattern, new in _ARRAYS:
        arrays = {re.sub(pattern, new, name): array for name, array in arrays.items()}
    options = _options(meta["options"])
    if version == 3 and re.search(_WITH_FUNCTIONS, json.dumps(options)):
        meta = meta | {"data": None}  # it hashed the constants of that release's traced programs
    return {"jax": None} | meta | {"options": options}, arrays


def _options(stored: Json) -> Json:
    old = {name: _option_node(node) for name, node in stored.items()}
    kept = "num_particles num_chains max_stages path move kernel key precision mesh"
    options = {name: old[name] for name in kept.split()} | {
        "variance_estimator": old["estimator"],
        "start": old["start"] or _record("Prior", {}),
        "refine": old["refiner"],
        "recycle": old["recycling"],
        "earlier": old["earlier"] and old["earlier"]["fields"]["points"],
    }
    if rounds := old.get("course") and old["course"]["fields"]:  # from version 2 on
        phases = [rounds[name] for name in ("find", "fit", "weigh", "check")]
        options |= {"phases": phases, "goals": rounds["goals"]}
    return options


def _result_node(node: PyTree) -> PyTree:
    match node:
        case {"object": name, "fields": pairs}:
            return _record(name, {key: _result_node(value) for key, value in pairs})
        case {"class": name}:
            name = name.partition(".")[2]
            return _PATHS.get(name) or _snake_case(name)
        case dict():
            return {key: _result_node(value) for key, value in node.items()}
    return list(map(_result_node, node)) if isinstance(node, list) else node


def _option_node(node: PyTree) -> PyTree:
    if not isinstance(node, dict):
        return list(map(_option_node, node)) if isinstance(node, list) else node
    ((name, fields),) = node.items()
    if name == "Custom":
        name = "CustomPath" if "model_at" in fields else "CustomProposal"
    return _record(name, {key: _option_node(value) for key, value in fields.items()})


def _record(owner: str, attributes: Json) -> Json:
    name, fields = owner.rpartition(".")[2], Json()
    for key, value in attributes.items():
        if isinstance(value, dict) and value.get("record") in _DISSOLVED:
            fields |= value["fields"]
        elif key not in _DROPPED:
            fields[_FIELDS.get(name, {}).get(key, key.lstrip("_"))] = value
    record = _RECORDS.get(owner) or _RECORDS.get(name) or _snake_case(name)
    return {"record": record, "fields": fields}


def _snake_case(name: str) -> str:
    return re.sub(r"(?<=.)([A-Z])", r"_\1", name).lower()
