"""The scenario's island in DPsim, an electromagnetic-transient simulator, behind the gateway."""
