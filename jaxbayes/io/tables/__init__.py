"""Reads delimited text, Excel workbooks and Parquet files."""
