"""Running methods over models; verdicts, Bayes factors, averaging, sensitivity; saved results."""
