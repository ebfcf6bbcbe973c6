"""How a run ended, what casts doubt on it, and the advice for each."""

import enum


class Status(enum.IntEnum):
    """How a run ended. `result.status` is an integer array that compares equal to one of these."""

    SUCCESS = 0
    RUNNING = 1
    MAX_STAGES = 2
    ZERO_LIKELIHOOD = 3
    NAN_LIKELIHOOD = 4
    INFINITE_LIKELIHOOD = 5
    BAD_PRIOR_DRAWS = 6
    NO_MODE = 7


class Flag(enum.IntFlag):
    """Reasons to doubt a finished run. `result.flags` is an integer array of these bits."""

    NAN_LIKELIHOOD = 1
    POOR_MIXING = 2
    UNEVEN_WEIGHTS = 4
    FEW_ANCESTORS = 8
    LOST_PRECISION = 16
    DISAGREEMENT = 32
    NARROW_START = 64
    FULL_BUFFER = 128


_USE_64_BITS = 'jax.config.update("jax_enable_x64", True)'

STATUS_ADVICE = {
    Status.SUCCESS: "The run finished.",
    Status.RUNNING: "The run has not finished; call step until done is true.",
    Status.MAX_STAGES: (
        "The run reached max_stages at temperature {temperature:.3g}, short of the posterior. "
        "Raise max_stages, or lower ess_fraction."
    ),
    Status.ZERO_LIKELIHOOD: (
        "Every prior draw has zero likelihood. Check that the data lie in the support of the "
        "model and hold no NaN, widen the prior, or raise num_particles."
    ),
    Status.NAN_LIKELIHOOD: (
        "The log-likelihood is NaN or -inf at every prior draw. Check the data for NaN, and the "
        "model for logarithms, roots or scales of negative numbers."
    ),
    Status.INFINITE_LIKELIHOOD: (
        "The log-likelihood is +inf at a point that the prior allows, so the posterior is not "
        "defined. Look for a scale that reaches zero, or a sign error."
    ),
    Status.BAD_PRIOR_DRAWS: (
        "Prior draws of {site} are unusable: they underflow, overflow, repeat, or have no finite "
        "prior density. Check the prior's parameters. If it is very diffuse, narrow it, write it "
        f"on the log scale, or use 64 bits: {_USE_64_BITS}."
    ),
    Status.NO_MODE: (
        'start="laplace" found no mode with a definite Hessian. The posterior may be improper, '
        "unbounded, flat in some direction or not smooth. Start from the prior, or give start a "
        "distribution."
    ),
}

FLAG_ADVICE = {
    Flag.NAN_LIKELIHOOD: (
        "The log-likelihood was NaN at {num_nans} points, which were given zero likelihood."
    ),
    Flag.POOR_MIXING: (
        "Poor mixing: moved particles stayed close to their ancestors, so the estimates may be "
        "biased and their standard errors too small. Use longer chains (more particles for each "
        "chain, or more steps) or another kernel."
    ),
    Flag.UNEVEN_WEIGHTS: (
        "A few particles carried nearly all the weight of a stage, so the standard errors may be "
        "too small. Use more particles, or smaller steps in temperature."
    ),
    Flag.FEW_ANCESTORS: (
        "The particles descend from too few ancestors for the genealogy to give standard errors. "
        "Use more particles, or smcjax.estimators.genealogy(lag=...)."
    ),
    Flag.LOST_PRECISION: (
        "Lost precision: rounding in the log-likelihood or the parameters is as large as their "
        "posterior spread. Drop large constants, centre the parameters, or use 64 bits: "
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
}
