"""The section that describes a batch job."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from argomle.config.base import Duration, Section, listed
from argomle.stage_list import SUBMITTABLE


def _one_line(value: Any) -> Any:
    """Text for a scheduler's directive, where a line break would start a command. An account may be a number."""
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, str) and not (value.strip() and value.isprintable()):
        raise ValueError("should be one line of text")
    return value


Line = Annotated[str, BeforeValidator(_one_line)]
if TYPE_CHECKING:
    StageName = str
else:
    StageName = Literal[SUBMITTABLE]


class Job(Section):
    preset: Literal["cheyenne", "derecho", "casper", "slurm", "pbs"] | None = Field(
        None, description="cheyenne | derecho | casper | slurm | pbs; default: what this machine has"
    )
    template: str | None = Field(None, min_length=1, description="your own Jinja template of the job script")
    name: Line = Field("argomle", description="the job's name in the queue")
    account: Line | None = Field(None, description="the project to charge")
    queue: Line | None = Field(None, description="the queue or partition; default: the preset's")
    nodes: int = Field(1, ge=1, le=100_000, description="nodes in a job")
    cores_per_node: int | None = Field(None, ge=1, le=4096, description="default: the preset's")
    memory_gb: int | None = Field(None, ge=1, le=1_000_000, description="for each node; default: the preset's")
    walltime: Duration | None = Field(None, description='of each job, as "12:00:00" or "90m"; default: the preset\'s')
    max_resubmits: int = Field(10, ge=0, le=1000, description="how often an unfinished job may submit itself again")
    shards: int | None = Field(None, ge=1, le=10_000, description="a job array of this many parts, which needs no MPI")
    stages: Annotated[list[StageName], BeforeValidator(listed)] = Field(
        ["run"], min_length=1, description=f"the commands to run in turn: {', '.join(SUBMITTABLE)}"
    )
    setup: Annotated[list[str], BeforeValidator(listed)] = Field([], description="shell lines to run first")
    directives: Annotated[list[Line], BeforeValidator(listed)] = Field([], description="more #PBS or #SBATCH options")
    launcher: Line | None = Field(None, description="the command that starts the MPI ranks; default: the preset's")
    python: Line | None = Field(None, description="the Python that the job runs; default: the one that submits it")

    @field_validator("walltime")
    @classmethod
    def _a_minute_to_a_year(cls, walltime: float | None) -> float | None:
        if walltime is not None and not 60 <= walltime <= 366 * 86400:
            raise ValueError('should be from a minute to a year, as "12:00:00", "12h" or "90m"; "12:00" is 12 minutes')
        return walltime

    @model_validator(mode="after")
    def _shards_run_one_stage(self) -> Self:
        if (self.shards or 1) > 1 and len(self.stages) > 1:
            raise ValueError(
                "job.shards takes one stage, because a stage needs every shard of the one before. "
                "Submit the stages one after another"
            )
        return self
