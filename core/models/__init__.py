"""The statistical models: likelihoods, estimates and simulators. They raise no alerts."""
