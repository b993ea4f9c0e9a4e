"""The sections that say which observations to read, and where to fetch them."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from argomle.config.base import Section, listed


class Input(Section):
    paths: Annotated[list[str], BeforeValidator(listed)] = Field(description="files, folders or globs")
    variables: Annotated[list[str], BeforeValidator(listed)] = Field(["temp"], description="any numeric column")
    levels: Annotated[list[float] | None, BeforeValidator(listed)] = Field(None, description="dbar")
    years: tuple[int, int] | None = Field(None, description="first and last; default all")
    months: list[int] | None = Field(None, description="default all")


class Fetch(Section):
    pass
