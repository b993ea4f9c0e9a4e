"""What the trial scripts share. They use argomle as its users do, from the command line."""
