"""The refinement loop: answer, judge, improve."""

from trm_runtime.reading.scores import parse_score
from trm_runtime.trm.act import ACTState, Attempt
from trm_runtime.trm.checks import Verdict
from trm_runtime.trm.latent import (
    LatentState,
    extract_confidence,
    initialize_latent_state,
    merge_reasoning_trace,
    update_latent_state,
)
from trm_runtime.trm.machine import (
    Improve,
    ImprovementResult,
    Reason,
    ReasoningResult,
    Supervise,
    SupervisionResult,
    TRMMachine,
)
from trm_runtime.trm.strategy import TRM
from trm_runtime.trm.supervision import Feedback

__all__ = [
    "TRM",
    "ACTState",
    "Attempt",
    "Feedback",
    "Improve",
    "ImprovementResult",
    "LatentState",
    "Reason",
    "ReasoningResult",
    "Supervise",
    "SupervisionResult",
    "TRMMachine",
    "Verdict",
    "extract_confidence",
    "initialize_latent_state",
    "merge_reasoning_trace",
    "parse_score",
    "update_latent_state",
]
