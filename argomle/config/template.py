"""The commented configuration that `argomle init` writes, made from the schema so that the two cannot differ."""

import json
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from argomle.config.estimator import implied_settings
from argomle.config.schema import Config

_HEAD = """\
# Only input.paths and output are required. Paths start from this file's folder.
# A key that is commented out shows its default under this estimator; remove the `# ` before it to set it.
"""
_SET: dict[str, Any] = {
    "estimator": "pooled",
    "input.paths": ["argo/dac"],
    "input.variables": ["temp"],
    "input.levels": [10, 300, 1500],
    "input.interpolation": "sa_ct_interp",
    "output": "out",
}
_IMPLIED = implied_settings(_SET)


def _lines(model: type[BaseModel], sections: tuple[str, ...] = ()) -> Iterator[str]:
    indent = "  " * len(sections)
    for name, field in model.model_fields.items():
        key = field.alias or name
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield f"{indent}# {key}:" if sections else f"\n{key}:"
            yield from _lines(field.annotation, (*sections, key))
        else:
            dotted = ".".join([*sections, key])
            value = _SET.get(dotted, _IMPLIED.get((model.__name__.lower(), key), field.default))
            setting = f"{indent}{'' if dotted in _SET else '# '}{key}: {json.dumps(value)}"
            yield f"{'' if sections else chr(10)}{setting:<32}  # {field.description}"


def template() -> str:
    return _HEAD + "\n".join(_lines(Config)) + "\n"
