import pytest
from click.testing import CliRunner

from suq_jax.cli.main import main


@pytest.fixture(autouse=True)
def private_cache(monkeypatch, tmp_path_factory):
    """No test, nor a process that it starts, touches the user's cache folder."""
    folder = str(tmp_path_factory.getbasetemp() / "home")
    for variable in ("HOME", "XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(variable, folder)


@pytest.fixture
def suq():
    """Runs the command in this process, and checks its exit code."""

    def run(*arguments, exit_code=0):
        done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code == exit_code, done.output
        return done

    return run
