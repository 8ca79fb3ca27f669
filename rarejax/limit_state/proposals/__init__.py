"""What the estimators adapt before they sample: design points, mixtures and a Gaussian process."""
