def readable(out):
    """A report's HTML, without its scripts."""
    return (out / "report.html").read_text("utf-8").rpartition("</footer>")[0]
