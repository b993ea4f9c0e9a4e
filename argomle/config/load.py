"""Reading a configuration from YAML, with overrides, and saying clearly what is wrong with it."""

import codecs
import contextlib
import copy
import difflib
import json
import os
import re
import reprlib
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from pydantic import BaseModel, ValidationError

from argomle.config.estimator import implied_settings
from argomle.config.schema import Config
from argomle.errors import InputError

if TYPE_CHECKING:
    from argomle.config.fitted import FittedSettings
    from argomle.model.stored import StoredClimatology

MAX_BYTES = 16 * 2**20
MAX_DEPTH = 20
MAX_VALUES = 1_000_000


class _Loader(yaml.SafeLoader):
    """YAML without its surprises: 010 is ten, 11:30:00 and dates stay text, and a repeated key is an error."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"`{key.value}` is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def whole_number(self, node: yaml.ScalarNode) -> int | str:
        """With a leading zero it stays text, which is right for an account and still serves for a month."""
        return int(node.value) if re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,17})", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.whole_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def load_config(source: str | os.PathLike[str] | Mapping[str, Any] | Config, overrides: Iterable[str] = ()) -> Config:
    """Check a configuration, and return it with every default filled in. Its `as_dict()` gives plain values.

    Parameters
    ----------
    source : the path of a YAML file, a mapping, or an earlier result
        Relative paths in it start from the file's folder, or else from the current one.
    overrides : strings
        Changes to it, each as "section.key=value".

    Examples
    --------
    >>> import argomle
    >>> config = argomle.load_config({"input": {"paths": ["floats.csv"]}, "output": "out"}, ["grid.step=2"])
    >>> config.grid.step, config.window.radius_km
    (2.0, 500.0)
    """
    return _load(source, overrides)


def load_config_for(stored: "StoredClimatology", source: Mapping[str, Any] | Config) -> Config:
    """As if `fitted` named a climatology that is open already, and may be in no file."""
    return _load(source, [f"fitted={json.dumps(stored.name)}"], _settings_of(stored))


def _settings_of(stored: "StoredClimatology") -> "FittedSettings":
    from argomle.config.fitted import FittedSettings

    return FittedSettings.of(stored, load_config(stored.configuration))


def _fitted_settings(raw: dict[str, Any], folder: Path, source: object) -> "FittedSettings | None":
    name = raw.get("fitted")
    if not name or not isinstance(name, str):
        return None
    if isinstance(source, Config) and source.fitted == name:
        return source._fitted_settings
    from argomle.model.stored import open_climatology

    with open_climatology(folder / Path(name).expanduser()) as stored:
        return _settings_of(stored)


def _load(
    source: str | os.PathLike[str] | Mapping[str, Any] | Config,
    overrides: Iterable[str],
    fitted: "FittedSettings | None" = None,
) -> Config:
    if isinstance(source, Config):
        where, folder, raw = "configuration", source.folder, source.as_dict()
        for section, key in source._implied:  # so that they follow a change of estimator
            del raw[section][key]
    elif isinstance(source, Mapping):
        where, folder, raw = "configuration", Path.cwd(), _plain(source)
    else:
        where, folder = str(source), Path(source).absolute().parent
        raw = _parse(_read(Path(source)), where)
        if not isinstance(raw, dict):
            raise InputError(f"{where}: expected sections such as `input:` and `output:`. `argomle init` writes them.")
    raw = {key: value for key, value in copy.deepcopy(raw).items() if value is not None}  # an empty section
    for override in overrides:
        _apply(raw, override)
    if fitted := fitted or _fitted_settings(raw, folder, source):
        fitted.fill(raw, folder)
    left_out = list(implied_settings(raw | {"estimator": "pooled"}))
    for (section, key), value in implied_settings(raw).items():
        raw[section] = (raw.get(section) or {}) | {key: value}
    try:
        config = _validate(raw)
    except ValidationError as error:
        raise InputError(_explain(error, where)) from None
    if fitted and (problems := fitted.conflicts(config)):
        raise InputError("\n".join(f"{where}: {problem}" for problem in problems[:20]))
    config._folder = folder
    config._implied = left_out
    config._fitted_settings = fitted
    return config


def _validate(raw: dict[str, Any]) -> Config:
    """Forgives a keyword's letter case (`BFGS`), and a name that YAML took for a number (`output: 2016`)."""
    try:
        return Config.model_validate(raw)
    except ValidationError as error:
        for item in error.errors():
            given, mended = item["input"], None
            if item["type"] == "string_type" and type(given) is int:
                mended = str(given)
            elif item["type"] == "literal_error" and isinstance(given, str):
                allowed = re.findall("'(.*?)'", item["ctx"]["expected"])
                mended = next((word for word in allowed if word.lower() == given.strip().lower()), None)
            if mended:
                _replace(raw, item["loc"], mended)
    return Config.model_validate(raw)


def _replace(holder: Any, place: tuple[int | str, ...], value: str) -> None:
    """`place` may go deeper than the data: one value can stand for a list."""
    with contextlib.suppress(LookupError, TypeError):
        for step in place:
            if not isinstance(holder[step], dict | list):
                holder[step] = value
                return
            holder = holder[step]


def _plain(value: Any) -> Any:
    """Paths and arrays, as Python callers pass them, become what YAML would have given."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give a YAML configuration; `argomle init` writes one.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MB, so not a configuration. Give the YAML file.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    text = data.decode("utf-8-sig", errors="surrogateescape")

    def western(stray: re.Match[str]) -> str:
        """What is not UTF-8 is taken as Latin-1 where that gives a few accented letters, or in a comment."""
        letters = stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")
        start = text.rfind("\n", 0, stray.start()) + 1
        if not (letters.isalpha() and len(letters) < 4) and "#" not in text[start : stray.start()]:
            line = text.count("\n", 0, start) + 1
            raise InputError(f"{path}, line {line}: text in an unknown encoding. Give a YAML file saved as UTF-8.")
        return letters

    return re.sub("[\udc80-\udcff]+", western, text)


def _parse(text: str, where: str) -> Any:
    text = _plain_spaces(text.rstrip("\x1a"))
    try:
        depth = 0
        for event in yaml.parse(text, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise InputError(f"{where}: nested over {MAX_DEPTH} deep. A configuration needs three levels.")
        value = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{where}{line}: not valid YAML: {error.problem}. Check indents, colons and quotes.") from None
    except (yaml.YAMLError, ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"{where}: not a YAML text file ({str(error).splitlines()[0]}).") from None
    _refuse_endless(value, where)
    return value


def _plain_spaces(text: str) -> str:
    """Editors leave tabs and web pages no-break spaces, which YAML refuses. A tab is one step of the file's indent."""
    step = min(re.findall(r"(?m)^ +(?=\w)", text), key=len, default="  ")
    text = re.sub(r"(?m)^[\t\xa0 ]+", lambda indent: indent[0].replace("\t", step).replace("\xa0", " "), text)
    return re.sub(r"(?<=[:,-])\xa0|\t", " ", text)


def _refuse_endless(value: Any, where: str) -> None:
    """Aliases can make a short file hold itself, or billions of values."""
    pending, count = [(value, 0)], 0
    while pending:
        item, depth = pending.pop()
        children = item.values() if isinstance(item, dict) else item if isinstance(item, list | tuple) else ()
        count += len(children)
        if count > MAX_VALUES or depth > MAX_DEPTH:
            limit = f"{MAX_DEPTH} levels" if depth > MAX_DEPTH else f"{MAX_VALUES:,} values"
            raise InputError(f"{where}: expands to over {limit}. Remove its YAML aliases.")
        pending += [(child, depth + 1) for child in children]


def _apply(raw: dict[str, Any], override: str) -> None:
    name, equals, text = override.partition("=")
    *parents, key = name.strip().split(".")
    if not equals or not key:
        raise InputError(f"--set {override}: write it as section.key=value, such as window.radius_km=400.")
    section = raw
    for parent in parents:
        if section.get(parent) is None:
            section[parent] = {}
        section = section[parent]
        if not isinstance(section, dict):
            raise InputError(f"--set {override}: `{parent}` is a value, not a section. Set it whole.")
    # A lone path may hold anything, `#` and `:` included.
    verbatim = (
        key in ("output", "path", "paths", "target", "template", "bathymetry", "fitted")
        and not text.startswith(("[", "'", '"'))
        and text != "null"
    )
    section[key] = text if verbatim else _parse(text, f"--set {name}")


def known_keys(model: type[BaseModel] = Config, prefix: str = "") -> list[str]:
    """Every section and key, as dotted names."""
    keys = []
    for name, field in model.model_fields.items():
        keys.append(key := prefix + (field.alias or name))
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += known_keys(kind, key + ".")
    return keys


def _nearest(key: str, keys: list[str]) -> str:
    """The real key most like this one: the same name elsewhere, or else a similar name, by preference beside it."""
    section, _, name = key.lower().rpartition(".")

    def likeness(candidate: str) -> float:
        other_section, _, other = candidate.rpartition(".")
        return difflib.SequenceMatcher(None, name, other).ratio() + 0.25 * (other_section == section)

    return max(keys, key=likeness)


def _explain(error: ValidationError, where: str) -> str:
    keys, problems = known_keys(), dict[str, str]()
    for item in error.errors():
        parts = [str(part) for part in item["loc"]]
        key = ".".join(parts)
        if item["type"] in ("extra_forbidden", "invalid_key"):
            problems[key] = f"unknown key `{key}`. Did you mean `{_nearest(key, keys)}`?"
            continue
        if item["type"] == "missing" and key in keys:
            problems[key] = f"`{'input.paths' if key == 'input' else key}` is required."
            continue
        while parts and ".".join(parts) not in keys:
            parts.pop()
        key = ".".join(parts)
        message = item["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if item["type"] == "model_type":
            inside = [other.rpartition(".")[2] for other in keys if other.rpartition(".")[0] == key]
            message = f"should be a section with keys among {', '.join(inside)}"
        elif item["type"] in ("missing", "tuple_type") or message.startswith("Tuple"):
            message = "should be a pair, [first, last]"
        if item["type"].endswith("_parsing") and "," in str(item["input"]):
            message = "should have a decimal point and no commas; a list goes in square brackets, as [1, 2]"
        given = "" if isinstance(item["input"], dict) else f" (got {reprlib.repr(item['input'])})"
        problems.setdefault(key, f"{key + ': ' if key else ''}{message}{given}.")
    return "\n".join(f"{where}: {problem}" for problem in list(problems.values())[:20])
