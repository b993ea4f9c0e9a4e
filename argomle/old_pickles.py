"""What an earlier release has pickled gets the keys and the profile ids that it lacks."""

from argomle.config.base import Section
from argomle.runner.checkpoints import MemoryWorkspace
from argomle.stages.in_memory import add_profile_ids
from argomle.stages.observations import IngestedObservations


def add_new_keys(section: Section) -> None:
    values = vars(section)
    for name, field in type(section).model_fields.items():
        if name not in values:
            values[name] = field.get_default(call_default_factory=True)
        elif isinstance(values[name], Section):
            add_new_keys(values[name])


def bring_up_to_date(observations: IngestedObservations) -> None:
    assert isinstance(observations.workspace, MemoryWorkspace)
    add_new_keys(observations.config)
    add_new_keys(observations.workspace.config)
    add_profile_ids(observations.workspace)
