"""The YAML configuration."""

from argomle.config.load import load_config
from argomle.config.schema import Config

__all__ = ["Config", "load_config"]
