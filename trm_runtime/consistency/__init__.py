"""Self-consistency: independent answers vote, and their agreement is the score."""

from trm_runtime.consistency.machine import ConsistencyMachine
from trm_runtime.consistency.strategy import SelfConsistency

__all__ = ["ConsistencyMachine", "SelfConsistency"]
