# The set-up of Kuusela and Stein (2018): a ±10° box, ranges in degrees, January to March.
# They took off a monthly mean on a 1/6° grid. To use such a field, write  mean: {method: file, path: FILE.nc}
# docs/input.md lists where this differs from their published code.
input:
  paths: [argo/dac]
  variables: [temp]
  levels: [10, 300, 1500]
  years: [2007, 2016]
  months: [1, 2, 3]
  policy: kuusela-stein
  qc: {complete: true}  # no profile without salinity
  interpolation_gap: 200
grid: {lat: [-90, 90], lon: [-180, 180], step: 1}
window: {box_deg: 10}
model: {metric: degrees}
fetch: {files: floats}
output: out-kuusela-stein
