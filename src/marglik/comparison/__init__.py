"""The statistics of a comparison: references, verdicts, Bayes factors and averages."""
