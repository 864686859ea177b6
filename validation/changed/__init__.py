"""Simulated problems with known evidences, changed in ways whose effect on Z is known."""
