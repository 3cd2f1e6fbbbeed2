import doctest
import inspect

import pytest

import pomp_models as pm

PUBLIC = [name for name in pm.__all__ if callable(getattr(pm, name))]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_function_says_what_it_returns_and_its_example_runs(name):
    thing = getattr(pm, name)
    if inspect.isfunction(thing):
        assert "Returns\n" in thing.__doc__ and ">>>" in thing.__doc__
    scope = dict(vars(inspect.getmodule(thing)))
    example = doctest.DocTestParser().get_doctest(thing.__doc__, scope, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
