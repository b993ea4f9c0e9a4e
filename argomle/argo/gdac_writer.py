"""Writing a simulated float as GDAC files: one for its whole life, or one for a cycle."""

from pathlib import Path

import netCDF4
import numpy as np

from argomle.argo.simulate import PRESSURES, Float
from argomle.field.sphere import wrap
from argomle.files import atomic

_FILL = 99999.0
_REAL_TIME_CYCLES = 20  # the latest cycles have no adjusted values yet
_RAW_OFFSET = {"PRES": 1.5, "TEMP": 0.0, "PSAL": 0.04}  # what delayed mode took off
_UNITS = {"PRES": "decibar", "TEMP": "degree_Celsius", "PSAL": "psu"}


def write_float(folder: Path, life: Float) -> None:
    _write(folder / str(life.number) / f"{life.number}_prof.nc", life, slice(None))


def write_cycle(folder: Path, life: Float, cycle: int) -> Path:
    """Cycles count from 1."""
    mode = "D" if cycle <= len(life.days) - _REAL_TIME_CYCLES else "R"
    path = folder / str(life.number) / "profiles" / f"{mode}{life.number}_{cycle:03}.nc"
    _write(path, life, slice(cycle - 1, cycle))
    return path


def _write(path: Path, life: Float, cycles: slice) -> None:
    count, shape = len(life.days), life.temp.shape
    delayed = np.arange(count) < count - _REAL_TIME_CYCLES
    spike = np.outer(life.spiked, PRESSURES == 20)
    with (
        atomic(path) as partial,
        netCDF4.Dataset(partial, "w", format="NETCDF3_CLASSIC", diskless=True, persist=True) as file,
    ):
        file.setncatts({"title": "Simulated Argo float vertical profile", "Conventions": "Argo-3.1 CF-1.6"})
        for name, size in {
            "N_PROF": len(life.days[cycles]),
            "N_LEVELS": shape[1],
            "STRING8": 8,
            "STRING16": 16,
        }.items():
            file.createDimension(name, size)

        def put(name: str, values: np.ndarray, dims: tuple[str, ...] = (), fill: float = _FILL, **attrs: str) -> None:
            dims = dims or ("N_PROF", "N_LEVELS")[: values.ndim]
            variable = file.createVariable(name, values.dtype, dims, fill_value=b" " if values.dtype == "S1" else fill)
            variable.setncatts(attrs)
            variable[:] = values[cycles] if dims[0] == "N_PROF" else values

        def letters(text: str) -> np.ndarray:
            return np.frombuffer(text.encode(), "S1")

        put("DATA_TYPE", letters("Argo profile".ljust(16)), ("STRING16",))
        put("PLATFORM_NUMBER", np.tile(letters(f"{life.number:<8}"), (count, 1)), ("N_PROF", "STRING8"))
        put("CYCLE_NUMBER", np.arange(1, count + 1, dtype=np.int32))
        put("DIRECTION", letters("A" * count))
        put("DATA_MODE", np.where(delayed, b"D", b"R"))
        put("JULD", life.days, fill=999999.0, units="days since 1950-01-01 00:00:00 UTC")
        put("LATITUDE", life.lat, units="degree_north")
        put("LONGITUDE", wrap(life.lon), units="degree_east")
        put("JULD_QC", letters("1" * count))
        put("POSITION_QC", letters("1" * count))
        measured = {"PRES": np.broadcast_to(PRESSURES, shape), "TEMP": life.temp + 9 * spike, "PSAL": life.psal}
        for name, values in measured.items():
            flags, adjusted = np.where(spike & (name == "TEMP"), b"4", b"1"), delayed[:, None]
            put(name, (values + _RAW_OFFSET[name] * adjusted).astype("f4"), units=_UNITS[name])
            put(f"{name}_QC", flags)
            put(f"{name}_ADJUSTED", np.where(adjusted, values, _FILL).astype("f4"), units=_UNITS[name])
            put(f"{name}_ADJUSTED_QC", np.where(adjusted, flags, b" "))
        put("PRES_ADJUSTED_ERROR", np.where(delayed[:, None], np.full(shape, 2.4), _FILL).astype("f4"), units="decibar")
