"""What the methods share: their interface, line searches, metrics and stopping tests."""
