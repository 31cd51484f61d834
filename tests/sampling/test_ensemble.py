import pytest
from support import line_problem

from bayesfilm.sampling import ensemble
from bayesfilm.sampling.inference import infer


def test_an_interruption_during_a_solve_prints_nothing(monkeypatch, capsys):
    def interrupted(self, z):
        raise KeyboardInterrupt

    monkeypatch.setattr(ensemble._TrueModel, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        infer(line_problem())
    assert capsys.readouterr() == ("", "")
