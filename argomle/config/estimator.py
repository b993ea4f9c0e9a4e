"""What `estimator: joint` and `pooled` stand for. They only set defaults: a key that the user gives wins."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from argomle.config.schema import Config

GROW_TO = {"joint": 200, "pooled": 350}  # profiles in a window
_FALSE = (False, 0, "false", "False", "no", "off")


def implied_settings(raw: Mapping[str, Any]) -> dict[tuple[str, str], Any]:
    """The values, by section and key, that the estimator adds to a configuration as it was written."""
    estimator = str(raw.get("estimator")).strip().lower()
    if estimator not in GROW_TO:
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
        ("window", "grow_to"): None if given("window", "box_deg") else GROW_TO[estimator],
        # Whoever turns the land mask off has a lake, or an ocean that is not the Earth's.
        ("window", "by_sea"): given("grid", "mask_land") not in _FALSE,
    }
    if estimator == "pooled":
        settings["model", "kernel"] = "two-scale"
        settings["input", "surface_dbar"] = 10
    return {
        (section, key): value
        for (section, key), value in settings.items()
        if isinstance(keys := raw.get(section) or {}, Mapping) and key not in keys
    }


def check_estimator(config: "Config") -> None:
    """Raises ValueError for a setting that the estimator would have to ignore."""
    model = config.model
    if config.estimator != "pooled":
        if model.pressures:
            raise ValueError("model.pressures are the bands of `estimator: pooled`. Remove the key, or choose that")
        return
    amplitudes = {
        parameter.name for parameter in model.build().parameters if parameter.kind in ("variance", "deviation")
    }
    unsupported = {
        f"model.noise `{model.noise}`": model.noise not in ("auto", "arma11", "gaussian"),
        "model.metric `degrees`": model.metric != "km",
        "model.time false": not model.time,
        "a variance in model.fixed": bool(amplitudes & model.fixed.keys()),
        "model.prior false": not model.prior,
        "model.calibrate false": not model.calibrate,
        "mean.joint false": not config.mean.joint and config.mean.method != "none",
        f"optimizer.method `{config.optimizer.method}`": config.optimizer.method != "bfgs",
    }
    for setting, is_given in unsupported.items():
        if is_given:
            raise ValueError(f"{setting} is not for `estimator: pooled`. Remove it, or choose `joint` or `classic`")
