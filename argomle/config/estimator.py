"""What `estimator: joint` stands for. It only sets defaults: a key that the user gives wins."""

from collections.abc import Mapping
from typing import Any

GROW_TO = 200  # observations
_FALSE = (False, 0, "false", "False", "no", "off")


def implied_settings(raw: Mapping[str, Any]) -> dict[tuple[str, str], Any]:
    """The values, by section and key, that the estimator adds to a configuration as it was written."""
    if str(raw.get("estimator")).strip().lower() != "joint":
        return {}

    def given(section: str, key: str) -> Any:
        keys = raw.get(section)
        return keys.get(key) if isinstance(keys, Mapping) else None

    joint_mean = (
        str(given("mean", "method") or "local").strip().lower() != "none" and given("mean", "joint") not in _FALSE
    )
    settings = {
        ("mean", "joint"): joint_mean,
        ("mean", "standing_field"): joint_mean,
        ("model", "noise"): "auto",
        ("model", "prior"): True,
        ("model", "calibrate"): str(given("model", "noise")).lower() not in ("student-t", "cauchy"),
        ("window", "grow_to"): None if given("window", "box_deg") else GROW_TO,
        # Whoever turns the land mask off has a lake, or an ocean that is not the Earth's.
        ("window", "by_sea"): given("grid", "mask_land") not in _FALSE,
    }
    return {
        (section, key): value
        for (section, key), value in settings.items()
        if isinstance(keys := raw.get(section) or {}, Mapping) and key not in keys
    }
