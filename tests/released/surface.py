"""The public surface as plain data: every function, class, method, argument and command-line flag."""

import argparse
import dataclasses
import inspect
from functools import cached_property
from unittest import mock

import panelbayes as pb
from panelbayes.cli import main


def signature(function):
    """Each argument as [name, kind, default]."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The signature of each public method that we wrote, and None for each attribute."""
    found = dict.fromkeys(f.name for f in dataclasses.fields(kind)) if dataclasses.is_dataclass(kind) else {}
    found |= dict.fromkeys(getattr(kind, "_fields", ()))
    for base in reversed([base for base in kind.__mro__ if base.__module__.startswith("panelbayes")]):
        for name, member in vars(base).items():
            if isinstance(member, property | cached_property):
                found[name] = None
            elif inspect.isfunction(member) or isinstance(member, classmethod):
                found[name] = signature(getattr(kind, name))
    return {name: x for name, x in found.items() if not name.startswith("_")}


def flags():
    """The flags and positional arguments of each command."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.return_value.run = lambda arguments: None
        main([])
    (commands,) = (action.choices for action in parse.call_args.args[0]._actions if action.choices)
    return {
        f"panelbayes {name} {flag}": None
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def surface(results):
    """By dotted name. `results` holds an object of each class that users reach only through a call."""
    named = {name: getattr(pb, name) for name in pb.__all__}
    for name in "datasets", "simulation":
        module = named.pop(name)
        named |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    found = flags()
    for name, item in named.items():
        written = inspect.isfunction(item) or inspect.isfunction(item.__init__)
        found[name] = signature(item) if written else None
    classes = {name: item for name, item in named.items() if inspect.isclass(item)}
    for name, kind in (classes | {name: type(result) for name, result in results.items()}).items():
        found |= {f"{name}.{member}": x for member, x in members(kind).items()}
    return found
