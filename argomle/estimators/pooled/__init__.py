"""`estimator: pooled`: its checkpoints and tasks. The mathematics is in `argomle.pooled`."""
