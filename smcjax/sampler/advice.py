"""What to tell the user of the default sampler, which has already tried more effort."""

from smcjax.core.outcome import FLAG_ADVICE, STATUS_ADVICE
from smcjax.core.status import Flag, Status

_MORE_WORK = (
    "To have it worked on for longer, run afresh with max_evaluations above {num_evaluations:,}."
)

UNFINISHED_ADVICE = STATUS_ADVICE | {
    Status.BUDGET_SPENT: (
        "max_evaluations or max_seconds ran out before the posterior had been weighed, so the "
        "particles are not yet the posterior. Raise it; with checkpoint, the run then goes on from "
        "here."
    ),
    Status.MAX_STAGES: (
        "The run reached max_stages before the posterior had been weighed. Raise max_stages."
    ),
}

SHORT_ADVICE = STATUS_ADVICE | {
    Status.BUDGET_SPENT: (
        "The budget (max_evaluations, max_seconds or max_stages) ran out before the run had the "
        "precision that it was working toward, such as target_se or target_ess. The result is its "
        "last estimate, with a standard error of {log_evidence_se:.2g} in log Z. Raise the budget; "
        "with checkpoint, more evaluations or seconds go on from here."
    ),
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
