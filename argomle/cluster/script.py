"""Writing a job script from a template, so that every value in it stays text."""

import difflib
import math
import os
import re
import shlex
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from argomle.cluster.inherited import OF_A_STEP
from argomle.cluster.presets import SLURM, Scheduler
from argomle.errors import InputError

TEMPLATES = Path(__file__).parent / "templates"
MAX_TEMPLATE_BYTES = 2**20


class Code(str):
    """Shell code, which goes into a script as it is. Every other string is quoted."""


@dataclass(frozen=True)
class Request:
    """A job, with every default filled in. Its fields are the variables of a template."""

    scheduler: Scheduler
    name: str
    account: str | None
    queue: str | None
    nodes: int
    cores_per_node: int
    ncpus: int  # the cores to ask for on each node, which may be more than are used
    memory_gb: int | None
    walltime_seconds: int
    time_limit: int
    max_resubmits: int
    shards: int | None
    directives: list[Code]
    setup: list[Code]
    launcher: Code  # empty for a job without MPI
    folder: str | None  # where the job runs; None for where it was submitted from
    python: str
    stages: list[str]
    config: str
    overrides: list[str]

    @property
    def plain_name(self) -> str:
        """The name in the characters that PBS allows, which suit a file name too."""
        return re.sub(r"[^A-Za-z0-9_.+-]", "_", self.name).lstrip("_.+-")[:100] or "argomle"


def time_limit_for(walltime: float) -> int:
    """When to stop starting tasks. The rest covers the grace for tasks in flight, the exit and the resubmission."""
    margin = min(max(walltime / 20, 120), 600, 0.75 * walltime)
    return math.floor(walltime - margin)


def clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def read_template(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEMPLATE_BYTES + 1)
        if len(data) > MAX_TEMPLATE_BYTES or b"\0" in data:
            raise InputError(f"job.template: {path} is not a job script. Give a Jinja template of one.")
        text = data.decode("utf-8-sig")
    except OSError as error:
        raise InputError(f"job.template: cannot read {path}: {error.strerror}. Correct the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"job.template: {path} is not UTF-8 text. Save it as UTF-8.") from None
    if not text.strip():
        raise InputError(f"job.template: {path} is empty. Give a Jinja template of a job script.")
    return text


def render(request: Request, template: Path | None = None) -> str:
    """The job script, from the scheduler's template or from the user's."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([*([template.parent] if template else []), TEMPLATES]),
        undefined=jinja2.StrictUndefined,
        finalize=_shell_word,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        comment_start_string="{##",  # `{#` is in bash's ${#name}
        comment_end_string="##}",
    )
    environment.filters.update(code=Code, directive=_slurm_word if request.scheduler == SLURM else _shell_word)
    variables: dict[str, Any] = vars(request) | {
        "plain_name": request.plain_name,
        "ranks": request.nodes * request.cores_per_node,
        "walltime": clock(request.walltime_seconds),
    }
    inherited = [Code(" | ".join(patterns)) for patterns in OF_A_STEP]
    body = environment.get_template("argomle-body.sh.j2").render(variables, inherited=inherited)
    variables["body"] = Code(body.rstrip())
    if template is None:
        return environment.get_template(f"argomle-{request.scheduler.name}.sh.j2").render(variables)
    text = read_template(template)
    try:
        return environment.from_string(text).render(variables)
    except Exception as error:  # a template can raise whatever Python can
        raise InputError(_explain(error, template, list(variables))) from None


def _explain(error: Exception, template: Path, names: list[str]) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == "<template>"]
    line = getattr(error, "lineno", None) or (lines[-1] if lines else None)
    problem, mend = str(error).rstrip("."), "Correct the template."
    if isinstance(error, jinja2.TemplateNotFound):
        problem = f"there is no template {problem} beside it"
    elif unknown := re.fullmatch(r"'(\w+)' is undefined", problem):
        near = difflib.get_close_matches(unknown[1], names, 1)
        mend = f"Did you mean `{near[0]}`?" if near else f"The variables are {', '.join(sorted(names))}."
    return f"{template}{f', line {line}' if line else ''}: {problem}. {mend}"


def _shell_word(value: Any) -> Code:
    """A value as one word of bash, on one line; a list as that many words."""
    if isinstance(value, Code):
        return value
    if value is None:
        raise ValueError("a value used here is not set: give its `job.` key, or test it with {% if %}")
    if isinstance(value, list):
        return Code(" ".join(map(_shell_word, value)))
    text = str(value)
    if text.isprintable():
        return Code(shlex.quote(text))
    return Code("$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(text)) + "'")


def _slurm_word(value: Any) -> Code:
    """A value as one word of an #SBATCH line, where a backslash escapes even inside quotes."""
    text = str(value)
    return Code(text if _shell_word(value) == text else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"')
