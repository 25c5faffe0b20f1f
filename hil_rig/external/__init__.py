"""Other people's simulators as the plant: the gateway, DPsim, and the samples of a Recorder."""
