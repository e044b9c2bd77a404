"""Problems, results and the batch engine. Nothing here knows a model."""
