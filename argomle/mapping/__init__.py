"""A fitted model and observations in; maps, predictions, scores and members out. It knows no file or process."""
