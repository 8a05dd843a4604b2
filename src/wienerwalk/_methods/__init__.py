"""The numerical methods that the verbs choose among."""
