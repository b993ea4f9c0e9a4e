"""How well the intervals of `mld` hold on floats that were withheld from everything, with and without its logarithm.

python scripts/check_mixed_layer.py PROFILES --estimator joint --seed 0
"""

import argparse

import numpy as np
import pandas as pd

import argomle

GRID = {"lat": [-48, 0], "lon": [52, 112], "step": 4}
WITHHELD = 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profiles", help="temperature and salinity, with float ids")
    parser.add_argument("--estimator", default="joint")
    parser.add_argument("--transforms", nargs="+", default=["log", "none"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    profiles = argomle.read_profiles(arguments.profiles, variables=["mld"])
    table = pd.DataFrame({name: profiles[name].values for name in ("time", "lat", "lon", "float_id", "mld")}).dropna()
    floats = table.float_id.unique()
    is_withheld = table.float_id.isin(floats[np.random.default_rng(arguments.seed).random(len(floats)) < WITHHELD])
    unseen = table[is_withheld]
    for transform in arguments.transforms:
        model = {"transform": {"mld": transform}}
        mapper = argomle.Mapper(estimator=arguments.estimator, grid=GRID, model=model, run={"workers": 1})
        predicted = mapper.fit(table[~is_withheld], "mld").predict(unseen.lat, unseen.lon, unseen.time)
        rows = predicted.to_dataframe().assign(mld=unseen.mld.values, float_id=unseen.float_id.values).dropna()
        below = (rows.mld < rows.lower).mean()
        above = (rows.mld > rows.upper).mean()
        error = rows.predicted - rows.mld
        print(
            f"{transform}: {len(rows):,} profiles of {rows.float_id.nunique()} floats, mean {rows.mld.mean():.1f} m; "
            f"covered {1 - below - above:.1%}, below {below:.1%}, above {above:.1%}; "
            f"negative lower bounds {(rows.lower < 0).mean():.1%}; "
            f"bias {error.mean():+.1f} m, RMSE {np.sqrt((error**2).mean()):.1f} m",
            flush=True,
        )


if __name__ == "__main__":
    main()
