"""Long studies: known answers, calibration, and benchmarks. See docs/validation.md."""
