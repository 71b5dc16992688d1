"""Threads, workers, progress, keyword options, and the bridge to Rust."""
