"""Argo's own NetCDF layout, (N_PROF, N_LEVELS): single-cycle, whole-float, daily and synthetic files."""

from collections.abc import Iterator

import numpy as np

from argomle.argo import times
from argomle.argo.profiles import BLANK, CORE, PRES, SYNTHETIC, Profiles, new_head, wrap_longitude
from argomle.argo.readers.arrays import Arrays, joined
from argomle.argo.readers.model_output import SALINITY, mended
from argomle.argo.readers.names import Names, usual_name
from argomle.argo.readers.reading import NotProfiles, Reading, Unreadable
from argomle.argo.temperatures import IN_SITU, Kind, kind_of
from argomle.field.calendar import to_days

SAMPLES_AT_A_TIME = 2_000_000
FILL = 99999.0
_REQUIRED = ("juld", "latitude", "longitude", "platform_number", "cycle_number")
_OTHER_KINDS = {
    "meta": "metadata",
    "tech": "technical",
    "traj": "trajectory",
    "b-argo": "B (biogeochemical variables are read from the S files)",
}


class GdacFile:
    def __init__(self, arrays: Arrays, reading: Reading) -> None:
        self.arrays, self.reading = arrays, reading
        self.known = {name.lower(): name for name in arrays.variables}
        self.data_type = "".join(self._texts("data_type")[:1]).lower()

    def recognised(self) -> bool:
        for mark, kind in _OTHER_KINDS.items():
            if "argo" in self.data_type and mark in self.data_type:
                raise NotProfiles(kind)
        if not all(name in self.known for name in (*_REQUIRED, "pres")) or "deph" in self.known:  # older CORA
            return False
        self.dims = self.arrays.dims(self.known["pres"])
        return [str(dim).lower() for dim in self.dims] == ["n_prof", "n_levels"] and all(
            self.arrays.dims(self.known[name])[:1] == self.dims[:1] for name in _REQUIRED
        )

    def profiles(self) -> Iterator[Profiles]:
        self.names = Names(self.arrays.variables, self.reading)
        self.columns = {name: self._column(name) for name in self.reading.request.wanted}
        not_in_situ: dict[str, Kind] = {}
        for name, column in self.columns.items():
            if column:
                units, *labels = self.arrays.attr(column, "units", "long_name", "standard_name")
                self.reading.units[name] = str(units or "")
                if usual_name(name) == "temp" and (kind := kind_of(labels)) and kind != IN_SITU:
                    not_in_situ[name] = kind
        is_a_model_s = bool(not_in_situ) or "pres_qc" not in self.known  # as are floats simulated in this layout
        if not all(self.columns.values()):
            self.reading.offered = [
                name
                for name in self.known
                if f"{name}_adjusted" in self.known or (name.endswith("_error") and name != "pres_adjusted_error")
            ]
        if is_a_model_s:
            self.columns[SALINITY] = self._column("psal")
        count, levels = (self.arrays.size(dim) for dim in self.dims)
        if levels > SAMPLES_AT_A_TIME:
            raise Unreadable(f"it has {levels:,} levels in a profile, over the limit of {SAMPLES_AT_A_TIME:,}")
        step = SAMPLES_AT_A_TIME // max(levels, 20)
        for start in range(0, count, step):
            profiles = self._block(slice(start, min(start + step, count)))
            yield mended(profiles, not_in_situ, self.reading) if is_a_model_s else profiles

    def _column(self, name: str) -> str | None:
        column = self.names.quantity(name) or self.names.quantity(name, "_adjusted")
        return column if column and self.arrays.dims(column) == self.dims else None

    def _block(self, rows: slice) -> Profiles:
        head, modes = self._head(rows)
        pres, flags = self._samples(self.known["pres"], rows, modes.get("pres", head["mode"]))
        present = np.abs(pres) < FILL
        if flags is not None and self.reading.request.policy.whole_profile:
            present |= (flags != BLANK) & (flags != ord("9"))  # delayed mode blanks a bad pressure and keeps its flag
        profiles = Profiles(head, np.count_nonzero(present, axis=1))
        for name, column in {PRES: self.known["pres"], **self.columns}.items():
            if not column:
                continue
            if name == PRES:
                values = pres
            else:
                mode = modes.get(column.lower(), head["mode"])
                values, flags = self._samples(column, rows, mode)
                values = self.reading.in_allowed_modes(values, mode)
            profiles.values[name] = self._without_fills(column, values[present])
            if flags is not None:
                profiles.flags[name] = flags[present]
        if "pres_adjusted_error" in self.known:
            error = self.arrays.raw(self.known["pres_adjusted_error"], rows)
            large = (error >= self.reading.request.policy.max_pres_error) & (error < FILL)
            head["pres_error"][large.any(axis=1)] = np.inf
        return profiles

    def _without_fills(self, column: str, values: np.ndarray) -> np.ndarray:
        """Done once the padding is gone, which is much quicker than masking whole arrays."""
        fill, scale, offset = self.arrays.attr(column, "_FillValue", "scale_factor", "add_offset")
        absent = (values == FILL) | (values == (np.float32(9.96921e36) if fill is None else fill))
        if scale is not None or offset is not None or values.dtype.kind != "f":
            values = values * float(1 if scale is None else scale) + float(0 if offset is None else offset)
        values[absent] = np.nan
        return values

    def _samples(self, column: str, rows: slice, mode: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        def read(adjusted: bool) -> tuple[np.ndarray, np.ndarray | None]:
            name = column.lower()
            if adjusted and f"{name}_adjusted" in self.known:
                name += "_adjusted"
            values = self.arrays.raw(self.known[name], rows)
            if values.dtype.kind not in "iuf":
                raise Unreadable(f"{self.known[name]} does not hold numbers. Check input.variables")
            return values, self._letters(f"{name}_qc", rows, 2)

        return self.reading.by_mode(mode, read)

    def _head(self, rows: slice) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        head = new_head(rows.stop - rows.start, CORE if "data_mode" in self.known else SYNTHETIC)
        head["float_code"] = [self.reading.code(name) for name in self._texts("platform_number", rows)]
        cycle = self.arrays.raw(self.known["cycle_number"], rows)
        head["cycle"] = np.where((cycle >= 0) & (cycle < FILL), cycle, -1)
        head["numbered"] = (head["float_code"] >= 0) & (head["cycle"] >= 0)
        head["numbered"] &= "argo" in (self.data_type or "argo")  # others that borrow the layout make up their cycles
        head["lat"] = self.arrays.raw(self.known["latitude"], rows)
        head["lon"] = wrap_longitude(self.arrays.raw(self.known["longitude"], rows).astype(float))
        head["time"] = self._time(rows)
        updated = "".join(self._texts("date_update")[:1])
        head["updated"] = _updated(updated)
        fields = {"direction": "direction", "mode": "data_mode", "position_flag": "position_qc", "time_flag": "juld_qc"}
        for field, name in fields.items():
            if (letters := self._letters(name, rows, 1)) is not None:
                head[field] = letters
        if schemes := self._texts("vertical_sampling_scheme", rows):
            head["secondary"] = [is_secondary(scheme) for scheme in schemes]
        modes = self._parameter_modes(rows)
        if "data_mode" not in self.known:
            head["mode"] = modes.get("temp", modes.get("pres", BLANK))
        return head, modes

    def _time(self, rows: slice) -> np.ndarray:
        juld = self.arrays.raw(self.known["juld"], rows)
        if times.holds_model_dates(juld):
            return times.from_model_dates(juld)
        if juld.dtype.kind == "M":
            return to_days(juld)
        units, calendar = self.arrays.attr(self.known["juld"], "units", "calendar")
        units = str(units) if "since" in str(units) else "juld"
        time = times.from_numbers(np.where(juld == 999999, np.nan, juld), units, str(calendar or "standard").lower())
        if time is None:
            raise Unreadable(f"JULD has units {units!r}, which are not a time such as 'days since 1950-01-01'")
        return time

    def _parameter_modes(self, rows: slice) -> dict[str, np.ndarray]:
        """Synthetic files give each parameter its own data mode."""
        letters = self._letters("parameter_data_mode", rows, 2)
        if letters is None or "station_parameters" not in self.known:
            return {}
        parameters = np.array(self._texts("station_parameters", rows)).reshape(letters.shape)
        return {
            name.lower(): np.where(parameters == name, letters, BLANK).max(axis=1).astype(np.uint8)
            for name in set(parameters.flat)
        }

    def _letters(self, name: str, rows: slice, ndim: int) -> np.ndarray | None:
        """A variable of flags or other single characters, as ASCII codes."""
        if name not in self.known:
            return None
        data = self.arrays.raw(self.known[name], rows)
        if data.dtype != "S1" or data.ndim != ndim:
            from argomle.argo.readers.cells import letters  # xarray's decoding leaves other types

            if data.dtype.kind == "S" and data.ndim < ndim:
                data = np.ascontiguousarray(data).view("S1").reshape(len(data), -1)
            data = data[..., 0] if data.ndim > ndim else data
            return letters(data.ravel()).reshape(data.shape)
        codes = data.view(np.uint8)
        return codes if codes.all() else np.where(codes, codes, np.uint8(BLANK))

    def _texts(self, name: str, rows: slice = slice(None)) -> list[str]:
        if name not in self.known:
            return []
        data = self.arrays.raw(self.known[name], rows)
        if data.dtype == "S1" and data.ndim:
            data = joined(data)
        items = data.ravel().tolist()
        texts = {item: _text(item) for item in set(items)}  # most repeat
        return [texts[item] for item in items]


def is_secondary(scheme: str) -> bool:
    return bool(scheme) and not scheme.lower().startswith("primary")


def _text(item: object) -> str:
    if isinstance(item, bytes):
        return item.partition(b"\0")[0].decode("latin-1").strip()
    return "" if item is None or item != item else str(item).strip()


def _updated(digits: str) -> float:
    """DATE_UPDATE, YYYYMMDDHHMISS, only has to sort."""
    return float(digits) if len(digits) == 14 and digits.isascii() and digits.isdigit() else 0.0
