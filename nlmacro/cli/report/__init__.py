"""What a study gives its readers: one page, a workbook and figures."""
