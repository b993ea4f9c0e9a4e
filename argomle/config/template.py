"""The commented configuration that `argomle init` writes, made from the schema so that the two cannot differ."""

import json
from collections.abc import Iterator

from pydantic import BaseModel

from argomle.config.estimator import implied_settings
from argomle.config.schema import Config

_HEAD = """\
# Only input.paths and output are required. Paths start from this file's folder.
# A key that is commented out shows its default under this estimator; remove the `# ` before it to set it.
"""
_SET = {"estimator": "joint", "paths": ["argo/dac"], "variables": ["temp"], "levels": [10, 300, 1500], "output": "out"}
_SET |= {"interpolation": "sa_ct_interp"}
_IMPLIED = implied_settings(_SET)


def _lines(model: type[BaseModel], depth: int) -> Iterator[str]:
    for name, field in model.model_fields.items():
        indent, key = "  " * depth, field.alias or name
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield f"{indent}# {key}:" if depth else f"\n{key}:"
            yield from _lines(field.annotation, depth + 1)
        else:
            default = _IMPLIED.get((model.__name__.lower(), key), field.default)
            setting = f"{indent}{'' if key in _SET else '# '}{key}: {json.dumps(_SET.get(key, default))}"
            yield f"{'' if depth else chr(10)}{setting:<32}  # {field.description}"


def template() -> str:
    return _HEAD + "\n".join(_lines(Config, 0)) + "\n"
