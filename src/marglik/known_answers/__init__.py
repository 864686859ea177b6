"""Problems whose evidence is known, each with code that finds it without marglik's methods."""
