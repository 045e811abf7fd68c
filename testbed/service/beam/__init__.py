"""Beamforming to users outside the array, and what they measure."""
