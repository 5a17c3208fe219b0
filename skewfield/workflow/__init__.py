"""Jobs of several fits: choosing a model, cross-validation and comparing samplers."""
