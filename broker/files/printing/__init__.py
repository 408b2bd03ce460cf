"""A document of facts and tables, written as a page to print or as a workbook. Whatever is text stays text in both."""
