"""Links to simulators that do not speak our protocol: PSCAD, and real-time simulators over UDP."""
