# Heat content of the whole ocean in three layers, in J m-2, from temperature and salinity by TEOS-10.
# `argomle fetch` fills argo/; see docs/clusters.md for running it.
estimator: pooled
input:
  paths: [argo/dac]
  variables: [heat_content]  # steric_height and temp_layer_mean take the same layers
  layers: [[15, 300], [300, 700], [700, 1850]]  # dbar
  interpolation: sa_ct_interp
  years: [2005, 2024]
grid: {lat: [-90, 90], lon: [-180, 180], step: 1}
fetch: {files: floats}
output: out-heat-content
