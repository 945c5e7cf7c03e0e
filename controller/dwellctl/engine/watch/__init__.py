"""The loop of a watch, whose frames follow one another without end. No I/O. Private."""
