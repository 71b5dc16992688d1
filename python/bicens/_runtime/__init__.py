"""This package runs the work: threads, processes, progress bars, options and calls into Rust."""
