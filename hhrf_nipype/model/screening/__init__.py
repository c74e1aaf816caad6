"""Checks that the data are what they claim to be. Nothing here refuses a study."""
