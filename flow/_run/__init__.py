"""Stage 6: run the schedule as a stream."""
