import pkgutil

import pytest

import fodsl
from fodsl.run import stationary as api


@pytest.fixture
def stationary(monkeypatch):
    """Finds a model's stationary points in this process, which spares each test a fresh interpreter."""

    def in_process(work, arguments, seconds):
        *_, last = pkgutil.resolve_name(work)(*arguments)
        return last, None

    monkeypatch.setattr(api, "last_result", in_process)
    return lambda text, **keywords: fodsl.parse(text).stationary_points(time_limit=300, **keywords)
