"""Monte Carlo studies, which drive the controller's loop in process."""
