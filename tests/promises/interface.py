"""What a program may rely on: public names, arguments, commands, flags, configuration keys and the manual's Python."""

import contextlib
import doctest
import enum
import importlib.util
import inspect
import io
import json
import re
import sys
import tempfile

from promises.terminal import argomle

PACKAGES = ("argomle", "argomle.gp", "argomle.series", "argomle.plot")  # the first release has no `plot`


def describe(source):
    """The interface of whichever argomle is imported. Running the examples is part of it: they may raise."""
    found = {}
    for package in map(importlib.import_module, filter(importlib.util.find_spec, PACKAGES)):
        for name in [*package.__all__, *["map"] * hasattr(package, "map")]:
            found |= describe_object(f"{package.__name__}.{name}", getattr(package, name))
    for name, value in _run_examples(source).items():
        if type(value).__module__.startswith("argomle"):
            found |= {f"{name}.{member}": {} for member in dir(value) if not member.startswith("_")}
    return {
        "public names and arguments": found,
        "commands and flags": _commands(),
        "configuration keys, choices and defaults": _settings(source),
    }


def describe_object(name, thing):
    found = {name: {"arguments": _arguments(thing)}}
    if inspect.isclass(thing):
        found[name]["bases"] = [base.__name__ for base in thing.__mro__ if issubclass(base, BaseException)]
        for member in dir(thing):
            value = getattr(thing, member)
            if isinstance(value, enum.Enum):
                found[f"{name}.{member}"] = {"value": value.value}
            elif not member.startswith("_"):
                found[f"{name}.{member}"] = {"arguments": _arguments(value)} if inspect.isfunction(value) else {}
    return found


def _arguments(function):
    """For each argument: its position (None if it can only be named), and its default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        each.name: [
            position if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for position, each in enumerate(parameters)
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


def _run_examples(source):
    """Run the manual's Python, and return the objects that it leaves."""
    left = {}
    for page in [source / "README.md", *sorted(source.glob("docs/*.md"))]:
        text, names = page.read_text(), {"__name__": "__main__"}
        code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if "argomle" in code:  # not the example that starts a Dask cluster under Slurm
                with contextlib.redirect_stdout(io.StringIO()):
                    exec(compile(code, f"the release's {page.name}", "exec"), names)
            session = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            if doctest.DocTestRunner().run(session, clear_globs=False).failed:
                sys.exit(f"The examples in the release's {page.name} no longer print what it shows.")
        left |= {f"{page.name}: {name}": value for name, value in session.globs.items()}
    return left


def _commands():
    def flags(text):
        options = re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)", text.partition("\nOptions:")[2], re.MULTILINE)
        return {"choices": [flag for option in options for flag in option.split(", ")]}

    text = argomle("--help")
    commands = re.findall(r"^  (\w+)", text.partition("\nCommands:")[2], re.MULTILINE)
    return {"argomle": flags(text)} | {f"argomle {name}": flags(argomle(name, "--help")) for name in commands}


def _settings(source):
    """The values that the release's own configurations resolve to, and the choices that each key offers."""
    from argomle import load_config

    found = {}
    least = load_config({"input": {"paths": ["floats.csv"]}, "output": "out"})
    configs = {"default": least} | {path.name: load_config(path) for path in source.glob("configs/*.yaml")}
    for name, config in configs.items():
        found |= {f"{name}: {key}": {"value": value} for key, value in _flat(config.as_dict())}
    schema = least.model_json_schema()
    found |= {f"choices of {key}": {"choices": words} for key, words in _choices(schema, schema["$defs"]) if words}
    for key, words in OPEN_CHOICES.items():
        found[f"choices of {key}"] = {"choices": [word for word in words if _accepted(least, key, word)]}
    return found


# Keys whose choices the schema does not list.
OPEN_CHOICES = {
    "model.kernel": ["exponential", "matern32", "matern52", "two-scale"],
    "model.noise": ["gaussian", "known", "ar1", "arma11", "student-t", "cauchy"],
}


def _accepted(config, key, word):
    from argomle import InputError, load_config

    try:
        load_config(config, [f"{key}={word}", *["model.sigma=0.1"] * (word == "known")])
    except InputError:
        return False
    return True


def _flat(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict) and value:
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _choices(schema, sections, prefix=""):
    for key, field in schema["properties"].items():
        if "$ref" in field and "properties" in (section := sections[field["$ref"].rpartition("/")[2]]):
            yield from _choices(section, sections, f"{prefix}{key}.")
        else:
            listed = re.findall(r'"enum": (\[.*?\])', json.dumps(field))
            yield prefix + key, [word for words in listed for word in json.loads(words)]


def breaks(old, new):
    """What in the description `old` a program can no longer rely on in `new`."""
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        if was.get("value") != now.get("value"):
            yield f"{name} is {now.get('value')!r}, not {was.get('value')!r}"
        for kind in ("choices", "bases"):
            yield from (f"{name} has lost {word}" for word in was.get(kind, ()) if word not in now.get(kind, ()))
        if "arguments" in was:
            yield from (f"{name}: {text}" for text in _changed_arguments(was["arguments"], now.get("arguments", {})))


def _changed_arguments(old, new):
    for name, (position, default) in old.items():
        if name not in new:
            yield f"the argument {name} is gone"
        elif position is not None and new[name][0] != position:
            yield f"the argument {name} has moved"
        elif default != "required" and new[name][1] != default:
            yield f"the default of {name} is {new[name][1]}, not {default}"
    yield from (f"the new argument {name} has no default" for name in new.keys() - old if new[name][1] == "required")


def make(commit, folder):
    source = folder.parent / "source"
    argomle("init", source / "configs" / "init.yaml", "--overwrite")
    (folder / "interface.json").write_text(json.dumps(describe(source), indent=1))


def check(commit, folder, exact):
    release = json.loads((folder / "interface.json").read_text())
    today = json.loads(json.dumps(describe(folder.parent / "source")))
    yield "the Python in the release's manual", []
    for part, was in release.items():
        yield f"{part} ({len(was)})", list(breaks(was, today[part]))
