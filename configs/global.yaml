# Temperature and salinity of the whole globe at 1°, with 500 km windows, for 2007–2018.
# `argomle fetch` fills argo/; see docs/clusters.md for running it.
estimator: pooled
input:
  paths: [argo/dac]
  variables: [temp, psal]
  levels: rg58  # the 58 Roemmich-Gilson levels; or a list, as [10, 300, 1500]
  interpolation: pchip  # sa_ct_interp differs little, and at 58 levels makes ingest two to three times as long
  years: [2007, 2018]
grid: {lat: [-90, 90], lon: [-180, 180], step: 1}
window: {radius_km: 500, min_obs: 30}
fetch: {files: floats}
output: out-global
