"""Rows as Arrow tables and Parquet bytes."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from noisepipe.catalog.schema import BOX, BOX_SIDES, COLUMNS, Column, Row

PARQUET_OPTIONS = {"compression": "zstd", "write_page_checksum": True}
_TYPES = {
    "VARCHAR": pa.string(),
    "BIGINT": pa.int64(),
    "DOUBLE": pa.float64(),
    "TIMESTAMP WITH TIME ZONE": pa.timestamp("us", "UTC"),
    BOX: pa.struct([(side, pa.float64()) for side in BOX_SIDES]),
    "VARCHAR[]": pa.list_(pa.string()),
    "DOUBLE[]": pa.list_(pa.float64()),
    "BIGINT[]": pa.list_(pa.int64()),
    "MAP(VARCHAR, DOUBLE)": pa.map_(pa.string(), pa.float64()),
    "MAP(VARCHAR, VARCHAR)": pa.map_(pa.string(), pa.string()),
}


def arrow_schema(columns: Sequence[Column] = COLUMNS) -> Any:
    return pa.schema([(column.name, _TYPES[column.type]) for column in columns])


def as_table(rows: Sequence[Row], columns: Sequence[Column] = COLUMNS) -> Any:
    return pa.Table.from_pylist(rows, arrow_schema(columns))


def joined(tables: Sequence[Any], **constant: Any) -> Any:
    """As one table, in which each of the named columns has one value."""
    table = pa.concat_tables(tables) if tables else as_table([])
    for name, value in constant.items():
        index = table.schema.get_field_index(name)
        column = pa.repeat(pa.scalar(value, table.schema[index].type), len(table))
        table = table.set_column(index, name, column)
    return table


def parquet_bytes(table: Any) -> Any:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **PARQUET_OPTIONS)
    return sink.getvalue()
