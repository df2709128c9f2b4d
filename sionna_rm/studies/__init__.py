"""The studies behind the command line, with their metrics, figures and job runner."""
