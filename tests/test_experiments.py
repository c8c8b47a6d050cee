import importlib
from pathlib import Path

import pytest

from experiments.common.catalogue import catalogue

EXPERIMENTS = Path(__file__).parent.parent / "experiments"


@pytest.mark.parametrize("name", catalogue(EXPERIMENTS))
def test_quick_mode_prints_its_figures(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    importlib.import_module(f"experiments.{name}").main(quick=True)
    assert any(character.isdigit() for character in capsys.readouterr().out)
