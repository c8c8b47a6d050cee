import pytest


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Experiments write their pictures under the working directory."""
    monkeypatch.chdir(tmp_path)
