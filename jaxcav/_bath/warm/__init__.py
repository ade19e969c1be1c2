"""The sweep at T > 0, where each message is fitted to the branch that it stands for."""
