"""What to tell the user of each status and each flag."""

from .._core import Flag, Status

_USE_64_BITS = 'jax.config.update("jax_enable_x64", True)'

STATUS_ADVICE = {
    Status.SUCCESS: "The run finished.",
    Status.RUNNING: "The run has not finished; call step until done is true.",
    Status.MAX_STAGES: (
        "The run reached max_stages at {temperature:.6g} on its path, short of the end. Raise "
        "max_stages, or lower ess_fraction. With levels, check that the threshold can be reached."
    ),
    Status.ZERO_LIKELIHOOD: (
        "Every particle has zero likelihood. Check that the data lie in the support of the "
        "model and hold no NaN, widen the prior, or raise num_particles."
    ),
    Status.NAN_LIKELIHOOD: (
        "The log-likelihood is NaN or -inf at every particle. Check the data for NaN, and the "
        "model for logarithms, roots or scales of negative numbers, and for a solver that fails."
    ),
    Status.INFINITE_LIKELIHOOD: (
        "The log-likelihood is +inf at a point that the prior allows, so the posterior is not "
        "defined. Look for a scale that reaches zero, or a sign error."
    ),
    Status.BAD_PRIOR_DRAWS: (
        "Prior draws of {site} are unusable: they underflow, overflow, repeat, or have no finite "
        "prior density. Check the prior's parameters, and that discrete values have an integer "
        "type. If it is very diffuse, narrow it, write it on the log scale, or use 64 bits: "
        f"{_USE_64_BITS}."
    ),
    Status.NO_MODE: (
        'start="laplace" found no mode with a definite Hessian. The posterior may be improper, '
        "unbounded, flat in some direction or not smooth. Start from the prior, or give start a "
        "distribution."
    ),
    Status.UNREACHABLE_LEVEL: (
        "The threshold cannot be reached: the score stopped rising at {score:.6g}, where every "
        "particle ties. If that is its maximum, lower the threshold. If it is a plateau, raise "
        "num_particles, or use a score that keeps rising toward the event."
    ),
    Status.WRONG_END: (
        "The path does not end at the model: model_at(1.0) has another density than the model "
        "that was given to the sampler. Make the two the same."
    ),
    Status.GROWING_SUPPORT: (
        "model_at allows points that an earlier model of the path rules out, which weights "
        "cannot account for. Use a path whose support only shrinks."
    ),
    Status.CHANGED_DATA: (
        "The run given as start did not reach the posterior of this model's first observations. "
        "It must have finished, with the same prior, and the model must hold its data unchanged, "
        "followed by new data."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "covariance is not positive definite to working precision. If that is rounding, add a "
        f"little to the diagonal, or use 64 bits: {_USE_64_BITS}."
    ),
    Status.NO_WEIGHT: (
        "The move left every particle with zero weight, and {num_divergences} trajectories "
        "diverged. Lower step_size or leave it out; check your own forward and backward kernels."
    ),
    Status.BUDGET_SPENT: (
        "max_evaluations or max_seconds ran out at {temperature:.6g} on the path, so the particles "
        "are not yet the posterior. Raise it; with checkpoint, the run then goes on from here."
    ),
    Status.IMPROPER_POSTERIOR: (
        "The posterior is improper: neither the prior nor the data hold {suspects}, and the "
        "chains ran off. Use a proper prior there, or remove what the data cannot tell apart."
    ),
    Status.NO_SCHEDULE: (
        "The run given to frozen did not finish, had more stages than num_stages, or followed a "
        "path that ends elsewhere. Freeze a finished run of this sampler."
    ),
}

FLAG_ADVICE = {
    Flag.NAN_LIKELIHOOD: (
        "The log-likelihood, or a weight of your own, was NaN at {num_nans} points, which were "
        "given zero likelihood."
    ),
    Flag.POOR_MIXING: (
        "Poor mixing: moved particles stayed close to their ancestors, so the estimates may be "
        "biased and their standard errors too small. Use longer chains (more particles for each "
        "chain, or more steps) or another kernel. If the likelihood is an estimate, make it less "
        "noisy."
    ),
    Flag.UNEVEN_WEIGHTS: (
        "A few particles carried nearly all the weight of a stage, so the standard errors may be "
        "too small. Use more particles, or smaller steps in temperature."
    ),
    Flag.FEW_ANCESTORS: (
        "The particles descend from too few ancestors for the genealogy to give standard errors. "
        "Use more particles, or smcjax.estimators.genealogy(lag=...)."
    ),
    Flag.NOISY_LIKELIHOOD: (
        "The filter is so noisy in or beside the posterior that the run may have kept out of a "
        "part of it. Give parameter_model more particles or a proposal, or leave num_particles "
        "out, so that pmmh or smc2 chooses."
    ),
    Flag.LOST_PRECISION: (
        "Lost precision: rounding in the log-likelihood or the parameters is as large as their "
        "posterior spread. If a scale has shrunk to 0, the likelihood is unbounded. Otherwise drop "
        "large constants, centre the parameters, or use 64 bits: "
        f"{_USE_64_BITS}."
    ),
    Flag.DISAGREEMENT: (
        "The SMC and refined estimates of the evidence disagree, so one of them is wrong; the SMC "
        "one is reported. Use more particles, and check that any smcjax.Prior is normalised."
    ),
    Flag.NARROW_START: (
        "start rules out points that the posterior allows, so the posterior is cut off. Start from "
        "a distribution with a wider support."
    ),
    Flag.FULL_BUFFER: (
        "A recycling buffer was full, so DeMix and recycled expectations leave out the earliest "
        "stages. Raise max_particles or max_candidates to use them all."
    ),
    Flag.SHORT_CHAINS: (
        "max_length stopped the chains before they were kappa autocorrelation times long, so the "
        "standard errors may be too small. history.num_steps shows in which stages. Raise "
        "max_length in smcjax.moves.waste_free, or use another kernel."
    ),
    Flag.DRIFT: (
        "A move carried the particles away from where they began, so they did not follow the "
        "target before it: the kernel found a region that the weights had missed. The evidence is "
        "likely too low. Use more particles, or a schedule with small steps."
    ),
    Flag.DIVERGENCES: (
        "{num_divergences} trajectories diverged and got zero weight, enough to make the evidence "
        "too low. Use a smaller step_size, or an adjusted kernel such as smcjax.kernels.hmc()."
    ),
    Flag.UNEVEN_RUNS: (
        "A few runs hold nearly all the evidence, so the pooled standard errors may be too small. "
        "Give each run more particles or more stages."
    ),
    Flag.FLAT_LIKELIHOOD: (
        "The log-likelihood was {score:.6g} at every particle, so the result is the prior. If it "
        "is higher in some small region, none was found there: narrow the prior, or let the "
        "likelihood rise toward that region."
    ),
    Flag.EDGE_OF_CUBE: (
        "The posterior lies so far in the prior's tail that a number between 0 and 1 cannot "
        "resolve it, and is cut off there. Widen the prior, or write it as a continuous "
        "distribution of SciPy's or as one of NumPyro's."
    ),
    Flag.NOT_MET: (
        "{num_unmet} replicates reached max_runs before their chains met, which biases the mean; "
        "`met` shows which. Raise max_runs, or give each run more particles or more stages."
    ),
}

# The default sampler has already tried more effort, so it has other remedies.
_MORE_WORK = (
    "To have it worked on for longer, run afresh with max_evaluations above {num_evaluations:,}."
)

_GO_ON = (
    "After {num_evaluations:,} evaluations it needs {more}. Raise the budget; with checkpoint, the "
    "run then goes on from here."
)

UNFINISHED_ADVICE = STATUS_ADVICE | {
    Status.BUDGET_SPENT: (
        "max_evaluations or max_seconds ran out before the posterior had been weighed, so the "
        f"particles are not yet the posterior. {_GO_ON}"
    ),
    Status.MAX_STAGES: (
        "The run reached max_stages before the posterior had been weighed. Raise max_stages."
    ),
}

SHORT_ADVICE = STATUS_ADVICE | {
    Status.BUDGET_SPENT: (
        "The budget (max_evaluations, max_seconds or max_stages) ran out before the run had the "
        "precision that it was working toward, such as target_se or target_ess. The result is its "
        f"last estimate, with a standard error of {{log_evidence_se:.2g}} in log Z. {_GO_ON}"
    )
}

UNWEIGHED_ADVICE = STATUS_ADVICE | {
    Status.BUDGET_SPENT: (
        "The particles are the posterior, from chains that have been checked, but the budget "
        f"(max_evaluations, max_seconds or max_stages) ran out before log Z was ready. {_GO_ON}"
    )
}

DOUBT_ADVICE = FLAG_ADVICE | {
    Flag.POOR_MIXING: (
        "Poor mixing of {suspects}: independent chains still disagree, so the estimates may be "
        "biased and their standard errors too small. Look there for parameters that the data "
        f"cannot tell apart, or for separate modes. {_MORE_WORK}"
    ),
    Flag.DRIFT: (
        "The chains were still drifting in {suspects}, so they do not yet follow the posterior, "
        f"and the evidence is likely too low. {_MORE_WORK}"
    ),
    Flag.DISAGREEMENT: (
        "The SMC estimate of the evidence and the bridge back from the posterior disagree, so the "
        f"reference density misses part of the posterior. {_MORE_WORK}"
    ),
    Flag.LOST_PRECISION: FLAG_ADVICE[Flag.LOST_PRECISION].replace(":", " in {suspects}:", 1),
}
