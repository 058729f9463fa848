"""The command line: study files, and their HTML report."""
