"""`OpenAIModel`, where the first release had it."""

from trm_runtime.models.providers import OpenAIModel

__all__ = ["OpenAIModel"]
