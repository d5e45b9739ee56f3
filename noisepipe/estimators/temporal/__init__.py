"""The photon-transfer measurement: noise from the differences between frames."""
