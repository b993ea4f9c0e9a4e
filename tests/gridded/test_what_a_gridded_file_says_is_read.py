"""Standard names, bounds, flags, ranges and zeros mean the same in a mean, a covariate and a mask."""

import gsw
import numpy as np
import pytest
import xarray as xr

from argomle.errors import InputError
from argomle.field.calendar import to_days
from argomle.field.levels import Layer
from argomle.gridded.covariate import Covariate
from argomle.gridded.mask import read_mask
from argomle.gridded.mean import MeanReader, corrections, read_mean

LAT, LON, PRES = np.arange(-66.0, -54), np.arange(-140.0, -126), np.array([10.0, 1000, 2000])  # all at sea
ROW, COLUMN = np.meshgrid(np.arange(len(LAT)), np.arange(len(LON)), indexing="ij")
SLOPE = 0.031 * ROW + 0.0173 * COLUMN
BLOCK = (ROW > 7) & (COLUMN > 8)
MONTH_EDGES = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def field(values, name="temp", lat=LAT, lon=LON, **attributes):
    values = np.asarray(values) + np.zeros(ROW.shape, np.asarray(values).dtype)
    coords = {"pres": PRES} if values.ndim == 3 else {}
    coords |= {"lat": lat, "lon": lon}
    return xr.DataArray(values, coords, list(coords), name, attributes)


def deep(value, name="temp", **attributes):
    return field(np.full((3, 1, 1), value), name, **attributes)


@pytest.fixture
def saved(tmp_path):
    def saved(*fields, name="field.nc"):
        xr.merge(fields, combine_attrs="override").drop_attrs(deep=False).to_netcdf(tmp_path / name)
        return tmp_path / name

    return saved


@pytest.fixture(params=["mean", "covariate"])
def nodes(request, saved):
    """The first field's values at its nodes, as each reader gives them."""

    def nodes(*fields, level=1000.0):
        path, first = saved(*fields), fields[0]
        if request.param == "mean":
            return read_mean(path, first.name, level).values[0]
        covariate = Covariate.open(path, first.name).at_level(level)
        return covariate.at(first.lat.values[:, None], first.lon.values, 0.0)

    return nodes


@pytest.mark.parametrize("beside", ["in the file", "in the folder"])
@pytest.mark.parametrize(
    "attributes",
    [
        {"standard_name": "sea_water_potential_temperature", "long_name": "Temperature"},
        {"long_name": "Potential temperature"},
        {"standard_name": "sea_water_conservative_temperature"},
    ],
)
def test_another_temperature_is_converted_with_salinity_and_refused_without(saved, attributes, beside):
    absolute = gsw.SA_from_SP(34.7, 1500, -130, -60)
    formula = gsw.CT_from_t if "conservative" in str(attributes) else gsw.pt0_from_t
    theta = deep(formula(absolute, 3.0, 1500) + 273.15, "temperature", units="K", **attributes)
    path = saved(theta)
    with pytest.raises(InputError, match=r"field\.nc holds \w+ temperature .* no salinity"):
        read_mean(path, "temp", 1500.0, units="degC")
    if beside == "in the file":
        saved(theta, deep(34.7, "salinity"))
    else:
        path = saved(deep(34.7, "so")[:, ::2], name="salinity.nc").parent
    assert read_mean(path, "temp", 1500.0, units="degC").values == pytest.approx(3, abs=1e-3)
    assert read_mean(path, "temp_layer_mean", Layer(1400, 1600), units="degC").values == pytest.approx(3, abs=1e-3)
    conservative = read_mean(path, "ct", 1500.0, "temperature", units="degC").values
    assert conservative == pytest.approx(gsw.CT_from_t(absolute, 3, 1500), abs=1e-3)
    assert "temperature" in corrections(path, "temp", 1500.0)


def test_potential_temperature_serves_data_of_its_own_kind(saved):
    path = saved(deep(3.0, "theta", standard_name="sea_water_potential_temperature"))
    assert read_mean(path, "theta", 1500.0).values == pytest.approx(3)


@pytest.mark.parametrize("bounds", ["linked", "unlinked", "in other units", "of a climatology"])
def test_a_month_that_is_dated_at_its_end_is_placed_by_its_bounds(saved, bounds):
    edges = np.column_stack([MONTH_EDGES[:-1], MONTH_EDGES[1:]]).astype(float)
    axis = {"units": "days since 2015-01-01", "calendar": "noleap"}
    if bounds == "of a climatology":
        edges[:, 0] -= 3650
        axis["climatology"] = "time_bnds"
    elif bounds == "linked":
        axis["bounds"] = "time_bnds"
    time = xr.DataArray(np.arange(12.0), {"time": ("time", MONTH_EDGES[1:], axis)}, "time")
    in_hours = bounds == "in other units"
    units = {"units": "hours since 2015-01-01"} if in_hours else {}
    time_bnds = xr.DataArray(edges * (24 if in_hours else 1), dims=("time", "two"), name="time_bnds", attrs=units)
    path = saved((time + field(1.0)).rename("temp"), time_bnds)
    np.testing.assert_array_equal(read_mean(path, "temp", None).values[:, 0, 0], np.arange(1, 13))
    assert corrections(path, "temp", None) == ["bounds"]
    assert Covariate.open(path, "temp").at(-60, -130, to_days("2015-05-16T12")) == pytest.approx(5, abs=0.03)


def atlas(saved, number, depths=(0, 1500), letter="t"):
    month = number - 1 if 1 <= number <= 12 else 5
    axis = {"units": "months since 1955-01-01 00:00:00", "climatology": "climatology_bounds"}
    values = field(number + 1.0, f"{letter}_an").expand_dims(time=[396.5 + month], depth=list(depths))
    values.time.attrs = axis
    return saved(values, name=f"woa23_decav_{letter}{number:02}_01.nc")


def test_the_world_ocean_atlas_s_twelve_files_are_a_mean(saved, tmp_path):
    january = atlas(saved, 1)
    assert "used all year" in MeanReader(january, "temp", 10.0, None, None).notes()[0]
    for number in range(2, 12):
        atlas(saved, number)
    with pytest.raises(InputError, match="lack month 12"):
        read_mean(tmp_path, "temp", 10.0)
    for number in (12, 13):
        atlas(saved, number)
    atlas(saved, 0, depths=(0, 5500))
    atlas(saved, 0, letter="s")
    for path in (tmp_path, tmp_path / "woa23_*_t*.nc"):
        np.testing.assert_allclose(read_mean(path, "temp", 1500.0).values[:, 0, 0], np.arange(2, 14))
    assert not MeanReader(tmp_path, "temp", 10.0, None, None).notes()
    assert read_mean(tmp_path, "temp", 1900.0).values == pytest.approx(1)
    assert read_mean(tmp_path, "psal", 10.0).values.shape[0] == 1


@pytest.mark.parametrize("dating", ["dates", "names"])
def test_other_files_of_a_month_each_are_a_mean(saved, tmp_path, dating):
    for month in range(1, 13):
        values = field(float(month))
        if dating == "dates":
            values = values.expand_dims(time=[np.datetime64(f"2004-{month:02}-01", "ns")])
        saved(values, name=f"v2_{month if dating == 'names' else 30 - month}.nc")
    np.testing.assert_allclose(read_mean(tmp_path, "temp", None).values[:, 0, 0], np.arange(1, 13))


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        (276.5 + 0 * SLOPE, {"units": "kelvin", "valid_min": -5.0, "valid_max": 45.0}),
        (3.5 + SLOPE, {"units": "degC", "valid_range": [270.0, 310.0]}),
        (100 * SLOPE + 1, {"units": "cm", "valid_range": [-3.0, 3.0]}),
    ],
)
def test_a_valid_range_in_other_units_is_not_applied(nodes, values, attributes):
    np.testing.assert_allclose(nodes(field(values, **attributes)), values)


@pytest.mark.parametrize("valid_range", [np.int16([-5000, 20000]), np.float32([-5, 20])])
def test_a_valid_range_that_fits_is_applied_however_much_it_takes(nodes, valid_range):
    values = field(np.where(BLOCK, 3 + SLOPE, 32), units="degC", valid_range=valid_range)
    values.encoding = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32767}
    np.testing.assert_allclose(nodes(values), np.where(BLOCK, 3 + SLOPE, np.nan), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "good", "bad", "attributes"),
    [
        ("status", 0, 1, {"flag_values": [0, 1], "flag_meanings": "good bad"}),
        ("status", 5, 2, {"flag_values": [0, 2, 5], "flag_meanings": "no_data worst_quality best_quality"}),
        ("status", 1, 0, {"flag_values": [0, 1], "flag_meanings": "land sea"}),
        ("status", 1, 5, {"flag_masks": [1, 2, 4], "flag_meanings": "daytime ice retrieval_failed"}),
        ("temp_qc", 2, 4, {}),
    ],
)
def test_flags_that_are_linked_to_a_field_take_out_its_bad_values(nodes, name, good, bad, attributes):
    values = deep(3.0, ancillary_variables=f"temp_error {name} absent")
    flags = field(np.where(BLOCK, bad, good).astype("i1"), name, **attributes).T
    np.testing.assert_allclose(nodes(values, flags, deep(4.0, "temp_error")), np.where(BLOCK, np.nan, 3))


@pytest.mark.parametrize(
    ("name", "water", "units"),
    [
        ("psal", 35.8 + 0 * SLOPE, "1e-3"),
        ("psal", 6 + SLOPE, "1e-3"),
        ("temp", 15 + SLOPE, "degC"),
        ("temp", -1.5 + SLOPE, "degC"),
        ("temp", 276 + SLOPE, "K"),
        ("doxy", 200 + 50 * SLOPE, "umol/kg"),
        ("zos", -1.4 + SLOPE, "m"),
    ],
)
@pytest.mark.parametrize("dry", [BLOCK, ~BLOCK, (ROW == 4) & (COLUMN == 4)], ids=["coast", "gulf", "seamount"])
def test_zero_under_the_sea_floor_is_no_value(nodes, name, water, units, dry):
    values = field([water, water, np.where(dry, 0, water)], name, units=units)
    np.testing.assert_allclose(nodes(values, level=1500.0), np.where(dry, np.nan, water))
    np.testing.assert_allclose(nodes(values, level=1000.0), water)


def test_a_level_that_is_all_under_the_sea_floor_is_no_water(saved):
    with pytest.raises(InputError, match="no value of temp at this level"):
        read_mean(saved(field([1 + SLOPE, 1 + SLOPE, 0 * SLOPE])), "temp", 1500.0)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("temp", 0.9 * (ROW - 5)),
        ("temp", np.round(SLOPE - 0.3, 1)),
        ("temp", np.maximum(0.4 * (ROW - 5), 0)),
        ("temp", np.where(BLOCK, 0, 0.2)),
        ("temp", np.sign((ROW - 3) // 3) * 1.0),
        ("temp", 0 * SLOPE),
        ("doxy", np.maximum(20.0 * (ROW - 5), 0)),
        ("sla", np.round(np.random.default_rng(0).normal(0, 0.05, ROW.shape), 2)),
        ("ice_concentration", np.where(BLOCK, 0, 0.9 - SLOPE / 9)),
        ("shelf", 1.0 * BLOCK),
    ],
    ids=range(10),
)
def test_a_true_zero_survives(nodes, name, values):
    assert (values == 0).any()
    np.testing.assert_allclose(nodes(field(values, name)), values, atol=1e-12)


def test_near_freezing_the_shoreline_or_the_salinity_tells_a_fill(nodes):
    cold = np.where(ROW < 4, 0, 0.1 + SLOPE / 10)
    expected = np.where(ROW < 4, np.nan, cold)
    np.testing.assert_allclose(nodes(field(cold, lat=LAT - 14)), expected)  # Marie Byrd Land
    coast = np.where(ROW < 7, 0, 0.1 + SLOPE / 10)  # its coast is at 75°S, and the water off it at 0 °C
    at_coast = nodes(field(coast, lat=LAT - 13))
    assert np.isnan(at_coast[:3]).all() and (at_coast[6] == 0).all()
    cold[8, 8] = expected[8, 8] = 0
    np.testing.assert_allclose(nodes(field(cold), field(np.where(ROW < 4, 0, 34.5), "salt")), expected)


@pytest.mark.parametrize(
    ("region", "attributes", "codes"),
    [
        ("Pacific", {"flag_values": [0, 1, 2, 3], "flag_meanings": "land atlantic_ocean pacific_ocean indian"}, [2]),
        ("pacific", {"flag_values": [1, 2, 3], "flag_meanings": "north_pacific arctic south_pacific"}, [1, 3]),
        ("mine", {"flag_values": [0, 1], "flag_meanings": "ocean land"}, [0]),
        ("mine", {"flag_values": "1, 2", "flag_meanings": "outside inside"}, [2]),
        ("mine", {"flag_values": [0, 1], "flag_meanings": "open_ocean gulf"}, [1]),
        ("mine", {"flag_masks": [1, 2], "flag_meanings": "land water"}, [2, 3]),
        ("mine", {"standard_name": "land_binary_mask"}, [0]),
    ],
    ids=range(7),
)
def test_a_mask_means_what_its_flags_say(saved, region, attributes, codes):
    values = ROW % (4 if "flag_meanings" in attributes else 2)
    path = saved(field(values, "basin", **attributes))
    inside = read_mask(path, "basin", LAT[ROW], LON[COLUMN], f"regions.{region}")
    np.testing.assert_array_equal(inside, np.isin(values, codes))


def test_a_region_that_is_none_of_a_mask_s_meanings_is_refused(saved):
    path = saved(field(ROW % 2, "basin", flag_values=[0, 1], flag_meanings="atlantic pacific"))
    with pytest.raises(InputError, match=r"regions\.mine: .* has atlantic, pacific in basin"):
        read_mask(path, "basin", LAT[ROW], LON[COLUMN], "regions.mine")
