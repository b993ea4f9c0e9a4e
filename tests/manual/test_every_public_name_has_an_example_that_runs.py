"""The docstrings of the public names are the reference manual."""

import doctest
import enum
import importlib
import inspect
import re

import pytest

PACKAGES = ("argomle", "argomle.gp", "argomle.plot", "argomle.series")
PUBLIC = [(package, name) for package in PACKAGES for name in importlib.import_module(package).__all__]
PUBLIC += [("argomle", "map")]  # kept out of __all__, where it would hide Python's own
each_public_name = pytest.mark.parametrize(("package", "name"), PUBLIC)


def public(package, name):
    return getattr(importlib.import_module(package), name)


@each_public_name
def test_its_examples_print_what_they_show(package, name, monkeypatch):
    """Each docstring starts from nothing but `import argomle`. A class's methods may have examples too."""
    if name == "report":  # the one test in which other processes draw the figures
        monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    thing, runner = public(package, name), doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    found = doctest.DocTestFinder().find(thing, name, globs={"argomle": importlib.import_module("argomle")})
    assert any(test.examples for test in found if test.name == name), f"{package}.{name} has no example"
    assert not sum(runner.run(test).failed for test in found)


@each_public_name
def test_it_describes_each_of_its_arguments(package, name):
    thing = public(package, name)
    if inspect.isclass(thing) and issubclass(thing, BaseException | enum.Enum):
        assert thing.__doc__
        return
    prose = "\n".join(part for part in doctest.DocTestParser().parse(thing.__doc__) if isinstance(part, str))
    assert not set(inspect.signature(thing).parameters) - set(re.findall(r"\w+", prose))
