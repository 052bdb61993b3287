import logging

import pytest

from trm_runtime.cli.terminal import _Lines


@pytest.fixture(autouse=True)
def _notices_on_standard_error(monkeypatch):
    """As the command shows them."""
    monkeypatch.setattr(logging.getLogger("trm_runtime.tables"), "handlers", [_Lines()])
