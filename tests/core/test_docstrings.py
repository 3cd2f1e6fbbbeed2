import doctest
import inspect

import pytest

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta import eligibility

PUBLIC = [
    pytest.param(thing, id=f"{module.__name__}.{name}")
    for module in (pm, pm.probes, sbi, eligibility)
    for name in module.__all__
    if callable(thing := getattr(module, name))
]


@pytest.mark.slow
@pytest.mark.parametrize("thing", PUBLIC)
def test_a_public_function_says_what_it_returns_and_its_example_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if inspect.isfunction(thing):
        assert "Returns\n" in thing.__doc__ and ">>>" in thing.__doc__
    scope = dict(vars(inspect.getmodule(thing)))
    example = doctest.DocTestParser().get_doctest(thing.__doc__, scope, thing.__name__, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
