"""The closed loop: the controller process, the launcher and the iteration."""
