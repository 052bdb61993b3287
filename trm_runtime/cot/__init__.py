"""Chain of thought: one call, read into steps and a conclusion."""

from trm_runtime.cot.machine import ChainOfThought, CoTMachine, default_system_prompt
from trm_runtime.reading.chains import Step, extract_steps_and_conclusion

__all__ = ["ChainOfThought", "CoTMachine", "Step", "default_system_prompt", "extract_steps_and_conclusion"]
