"""From a plant as it is written to the model that the methods take: feedback, sampling, then wrapping."""
