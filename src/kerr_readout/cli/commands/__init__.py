"""What each command does once its keys are composed: check them, call the library, print."""
