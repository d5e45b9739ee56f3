"""The Parquet catalog: its table, its commits, and its DuckDB views."""
