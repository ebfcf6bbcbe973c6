"""`Sampler`, `sample` and `batched`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.sharding import Mesh

from .._backend import (
    PyTree,
    Shards,
    as_jax_arrays,
    check,
    held_fixed,
    is_eager,
    on_the_cpu,
    pytree,
    static,
    undifferentiated,
)
from .._models import Ledger, Model, flattened, keeping_derived
from .._results import Kept, Result, reported
from .._running import (
    FilePath,
    HostOptions,
    first_state,
    read_result,
    step_unless_done,
    with_gradient,
)
from .._sampler import Continuing, Plan, SMCState, State
from ..estimators import Recycling, VarianceEstimator
from ..kernels import Kernel
from ..moves import Move
from ..paths import Path
from ..phases import Phase
from ._attempts import run, with_noise
from ._deriving import with_derived
from ._freezing import freeze
from ._options import Asked, Named, choose_sampler, make_plan
from ._restoring import restored, whole_plan
from ._runs import Origin

T = TypeVar("T")


@pytree
class Sampler:
    """An SMC sampler for one model, to be run whole or stage by stage.

    By default it finds the posterior, fits a reference density to it, tempers from that density,
    and checks the answer, going round again while there is doubt. A call that names `path`, `move`,
    `kernel`, `recycle` or a `start` that is no `Result` makes one pass with those parts. So does a
    model with an estimated likelihood.

    Args:
        model: From `smcjax.Model` or `smcjax.from_numpyro`.
        num_particles: The whole population, never the number of chains. By default it is about
            12,800, or 3,200 for a costly model, or 32,768 to 262,144 on each GPU or TPU.
        path: From `smcjax.paths`. By default, adaptive tempering.
        move: From `smcjax.moves`. A single pass is by default waste-free, or resample-move if
            `num_particles` does not split into chains.
        kernel: From `smcjax.kernels`. By default HMC, or a random walk if JAX cannot
            differentiate the model, mixed with independent proposals where they can be fitted.
            A built-in kernel is joined by one for the model's integers; your own must move them.
            A move that changes the weights brings its own.
        start: The `Result` of a run on a similar model, for a warm start of the default, or with
            a `path` of data tempering, to go on from. Or else where a single pass begins: "prior",
            "laplace", or distributions with the structure of the parameters.
        refine: Whether to estimate the evidence again, by bridge sampling from a density fitted
            to the posterior, and to report that estimate if it passes its checks.
        recycle: `smcjax.estimators.recycling()`, to fill `result.recycled`.
        variance_estimator: From `smcjax.estimators`. By default the genealogy for resample-move,
            and otherwise Geyer's, or Tukey-Hanning if the kernel is not reversible.
        max_stages: A run that needs more stages fails. By default 1,000, and one more for each
            batch or component that the path takes in.
        max_evaluations: No stage begins once this many are spent. The run then warns, and is not
            `ok`.
        max_seconds: The same for the time of an eager call, compilation included.
        chunk_size: The most particles on which model code runs at once. Lower it to save memory.
        mesh: Devices, of one host or of many, that each take an equal share of the chains.
        checkpoint: A file in which an eager run keeps its state. The same call resumes from it.
        progress: Whether to show a bar. By default, long eager runs do in a terminal or notebook.
        target_se: Go on until log Z has this standard error. A run that reaches its budget first
            warns, and returns the estimate that it has.
        target_ess: The same, until every posterior mean is worth this many independent draws.
        phases: Any of the four `smcjax.phases` of the default, with options of your own.
        record: `record(particles, weights)` is called on the population at the end of every
            stage, and may return any pytree of arrays. `result.records` holds what it returned.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> sampler = smcjax.Sampler(model, num_particles=10_000)
        >>> state = sampler.init(jax.random.key(0))
        >>> state = jax.lax.while_loop(lambda s: ~sampler.done(s), sampler.step, state)
        >>> bool(sampler.result(state).ok)
        True
    """

    _plan: Plan
    _host: HostOptions = static()

    def __init__(
        self,
        model: Model,
        num_particles: int | None = None,
        *,
        path: Path | None = None,
        move: Move | None = None,
        kernel: Kernel | None = None,
        start: PyTree = None,
        refine: bool = True,
        recycle: Recycling | None = None,
        variance_estimator: VarianceEstimator | None = None,
        max_stages: int | None = None,
        max_evaluations: float | None = None,
        max_seconds: float | None = None,
        chunk_size: int | None = None,
        mesh: Mesh | None = None,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
        target_se: float | None = None,
        target_ess: float | None = None,
        phases: Sequence[Phase] | None = None,
        record: Callable[[PyTree, Array], PyTree] | None = None,
    ) -> None:
        host = HostOptions.of(checkpoint, progress, max_seconds)
        named, asked = (
            Named(path, move, kernel, start, recycle),
            Asked(phases, target_se, target_ess),
        )
        sizes = chunk_size, mesh, num_particles
        rest = variance_estimator, max_stages, max_evaluations, record
        make = functools.partial(
            _planned, model, *sizes, named, asked, refine, host.checkpoint, rest
        )
        plan = make()
        # A run that goes on from an earlier one has no more digits than that had.
        origin = None if plan.wrapper(Continuing) else Origin(model, make)
        vars(self).update(_plan=plan, _host=host, _origin=origin, _model=model)

    def init(self, key: Array) -> SMCState:
        """Draw the first population, from `start` or else from the prior."""
        return self._given(undifferentiated(first_state, self._plan, check.key(key)))

    def step(self, state: SMCState) -> SMCState:
        """Advance one stage: reweight, tune, resample and move. A finished state stays as it is."""
        return self._given(undifferentiated(step_unless_done, self._plan, _check_state(state)))

    def done(self, state: SMCState) -> Array:
        """Whether the run has finished, failed or spent `max_evaluations`."""
        return ~self._plan.goes_on(_check_state(state))

    def result(self, state: SMCState) -> Result:
        """Read a state, finished or not. It neither raises nor warns: see `Result.message`."""
        plan, own = held_fixed((self._plan, _check_state(state)))
        result = with_noise(plan, self._given(read_result(plan, own)))
        return self._whole(restored(plan.model, result), Ledger())

    def run(self, key: Array) -> Result:
        """Run to the posterior, as `smcjax.sample` does."""
        return self._run(key, reported)

    def frozen(
        self, result: Result, num_particles: int | None = None, *, num_stages: int | None = None
    ) -> "Sampler":
        """This sampler with a run's schedule and tuning fixed, so that its Z is exactly unbiased.

        It repeats that run once, to record the tuning. Frozen runs of the default temper from
        that run's reference density. The new sampler does not refine or record, and has no budget
        or checkpoint. If this one recycles, so does that, with every recycled Z unbiased too. A run
        whose particles all die fails, with a `log_evidence` of -inf that counts in the mean.

        Args:
            result: A finished run of this sampler, or of one with another number of particles.
            num_particles: For the frozen runs. By default, this sampler's.
            num_stages: Make the schedule finer, by monotone interpolation between its targets.

        Reference: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo
        samplers", section S3.
        """
        sampler = object.__new__(Sampler)
        plan = freeze(self._plan, result, num_particles, num_stages)
        vars(sampler).update(_plan=plan, _host=HostOptions(progress=self._host.progress))
        vars(sampler).update(_model=vars(self).get("_model"))
        return sampler

    def _run(self, key: Array, told: Callable[[Result], Result]) -> Result:
        origin = vars(self).get("_origin")  # which no transformation of JAX's carries along
        with keeping_derived() as ledger:
            result = run(held_fixed(self._plan), check.key(key), self._host, origin)
        return self._whole(told(result), ledger)

    def _whole(self, result: Result, ledger: Ledger) -> Result:
        """With the gradient of log Z, what is derived, and its model unless that is traced."""
        model = vars(self).get("_model")
        result = with_derived(with_gradient(whole_plan(self._plan), result), model, ledger)
        is_plain = is_eager((self._plan, result)) and not self._plan.path.scores
        return replace(result, _kept=Kept(model if is_plain else None))

    def _given(self, tree: T) -> T:
        """As users get it, on the device that made it."""
        with on_the_cpu(self._plan.model.stays_on_host):
            return as_jax_arrays(tree)


def sample(key: Array, model: Model, num_particles: int | None = None, **options: Any) -> Result:
    """Sample a model's posterior and estimate its evidence.

    `jax.grad` of `log_evidence` works for anything that the model takes or closes over.

    Args:
        key: A JAX random key of either style.
        model: From `smcjax.Model` or `smcjax.from_numpyro`.
        num_particles: The whole population, never the number of chains.
        **options: `path`, `move`, `kernel`, `start`, `refine` and the others of `Sampler`.

    Raises:
        SamplingError: If the run fails. Under `jit` or `vmap` nothing can be raised or warned,
            so read `result.ok` and `result.trusted`.
        Interrupted: After Ctrl-C, at the end of the stage. It carries the result so far.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> result = smcjax.sample(jax.random.key(0), model)
        >>> print(f"{result.mean():.1f} {result.log_evidence:.1f}")
        0.5 -1.5
    """
    key = check.key(key)
    return Sampler(model, num_particles, **options).run(key)


def _planned(
    model: Model,
    chunk_size: int | None,
    mesh: Mesh | None,
    num_particles: int | None,
    named: Named,
    asked: Asked,
    refine: bool,
    checkpoint: str | None,
    shared: tuple[Any, ...],
) -> Plan:
    flat = flattened(model, chunk_size, mesh)
    return make_plan(choose_sampler(flat, num_particles, named, asked, refine, checkpoint), *shared)


def _check_state(state: object) -> State:
    check.instance("state", state, State, "sampler.init(key)")
    return cast(State, state)


def batched(function: Callable[..., T], mesh: Mesh | None = None) -> Callable[..., T]:
    """`jax.jit(jax.vmap(function))`, with an equal share of the batch on each device.

    The devices exchange nothing, and none waits for another's stages.

    Args:
        function: A whole run of a sampler or a filter, which has no mesh of its own.
        mesh: Devices, of one host or of many.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> mesh = jax.make_mesh((jax.device_count(),), ("devices",))
        >>> run_all = smcjax.batched(lambda key: smcjax.sample(key, model), mesh)
    """
    check.function("function", function)
    shards = Shards.of(mesh)

    @jax.jit
    def run_all(*inputs: PyTree) -> T:
        sizes = {x.shape[:1] for x in jax.tree.leaves(inputs)}
        if len(sizes) != 1 or () in sizes:
            raise ValueError("Every input needs the same first axis, with an entry for each run.")
        check.shares("runs", sizes.pop()[0], shards.count)
        return shards.map(lambda own: jax.vmap(function)(*own), inputs, axes=(0, 0))

    return run_all
