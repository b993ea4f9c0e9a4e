"""All that the commands, the configuration and the job scripts know of the stages. It imports none of them."""

import importlib
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """A stage's class is imported only when it is run, so that the command line starts quickly."""

    home: str  # its module in `argomle.stages`, and its class
    products: tuple[str, ...]
    help: str

    def load(self) -> type[Any]:
        """Its `Stage`."""
        module, _, name = self.home.partition(".")
        return getattr(importlib.import_module(f"argomle.stages.{module}"), name)


STAGES = {
    "run": Entry(
        "climatology.Run",
        ("climatology.nc",),
        "Ingest, fit and merge, skipping what is done. The same line works under mpiexec or srun.",
    ),
    "map": Entry("maps.Map", ("maps.nc",), "Krige with each cell's own parameters, into maps.nc."),
    "validate": Entry(
        "validate.Validate",
        ("validation.json", "validation.nc"),
        "Cross-validate the fitted model. It is compared with a fixed covariance and the mean alone.",
    ),
    "trends": Entry("trends.Trends", ("trends.nc",), "Fit a trend to each cell's series in maps.nc, into trends.nc."),
    "derive": Entry(
        "derive.Derive",
        ("derived.nc",),
        "Derive density, currents and transports from maps.nc, into derived.nc. An ensemble gives them their errors.",
    ),
    "integrate": Entry(
        "integrate.Integrate",
        ("integrals.nc", "ensemble_sample.nc", "ensemble.nc"),
        "Integrate maps.nc over regions, into integrals.nc. An ensemble gives the series and trends their errors.",
    ),
    "floats": Entry(
        "floats.Floats",
        ("floats.csv", "floats.nc"),  # suspect-floats.txt outlives the fit, since input.exclude may name it
        "Find the floats that are offset or drifting, into floats.csv and suspect-floats.txt. None is excluded.",
    ),
    "update": Entry(
        "update.Update",
        (),
        "Take in new and changed files, and extend the maps with the fit that there is. Final months stay as they are.",
    ),
}
SUBMITTABLE = tuple(STAGES)
PRODUCTS = (*(product for entry in STAGES.values() for product in entry.products), "report.html")
