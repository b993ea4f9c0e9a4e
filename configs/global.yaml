# The whole globe at 1°, 500 km windows, 2007–2018. `argomle fetch` fills argo/; see docs/clusters.md for running it.
estimator: joint
input:
  paths: [argo/dac]
  variables: [temp, psal]
  levels: [10, 300, 1500]  # or rg58, the 58 Roemmich-Gilson levels
  interpolation: sa_ct_interp
  years: [2007, 2018]
grid: {lat: [-90, 90], lon: [-180, 180], step: 1}
window: {radius_km: 500, min_obs: 30}
fetch: {files: floats}
output: out-global
