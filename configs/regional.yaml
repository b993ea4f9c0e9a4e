# The north-east Atlantic, small enough for a laptop:  argomle fetch configs/regional.yaml, then run, map and report.
estimator: pooled
input:
  paths: [argo/dac]
  variables: [temp]
  levels: [10, 300, 1500]
  interpolation: sa_ct_interp
  years: [2016, 2018]
grid: {lat: [40, 50], lon: [-25, -15], step: 1}
validate: {holdout: 0.2}
output: out-regional
