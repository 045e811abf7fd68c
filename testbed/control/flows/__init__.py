"""Calibrate, check, update, doctor and replay: each plans, sounds, estimates and decides."""
