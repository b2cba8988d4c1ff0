"""EEG over Lab Streaming Layer."""
