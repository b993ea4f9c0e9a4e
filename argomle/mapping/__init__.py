"""The science of one cell: its mean, its fit, its predictions and their scores. It knows no file or process."""
