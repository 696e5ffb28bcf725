"""Control variates: claims whose means a model knows."""
