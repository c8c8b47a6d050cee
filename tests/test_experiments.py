import importlib
from pathlib import Path

import pytest

from experiments.common.catalogue import catalogue

EXPERIMENTS = Path(__file__).parent.parent / "experiments"
HEAVY = set()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.heavy if name in HEAVY else ()) for name in catalogue(EXPERIMENTS)]
)
def test_quick_mode_prints_its_figures(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    importlib.import_module(f"experiments.{name}").main(quick=True)
    assert any(character.isdigit() for character in capsys.readouterr().out)
