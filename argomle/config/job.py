"""The section that describes a batch job."""

from argomle.config.base import Section


class Job(Section):
    pass
