import pytest


@pytest.fixture(autouse=True)
def private_cache(monkeypatch, tmp_path_factory):
    """No test, nor a process that it starts, touches the user's cache folder."""
    folder = str(tmp_path_factory.getbasetemp() / "home")
    for variable in ("HOME", "XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(variable, folder)
