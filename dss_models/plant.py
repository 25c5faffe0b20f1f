"""The name that `loaded_feeder` had up to 0.2.0."""

from dss_models.loaded_feeder import Plant as Plant
