"""The island against the wall clock. It feeds the servers and dates the orders; those are judged afterwards."""
