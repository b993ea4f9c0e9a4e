"""The section for `argomle update`."""

from pydantic import Field

from argomle.config.base import Section


class Update(Section):
    revise_months: int = Field(3, ge=0, le=1200, description="the last months, which are provisional and mapped again")
