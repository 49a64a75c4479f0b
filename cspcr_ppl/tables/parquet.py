"""The columns of a Parquet file."""

import pyarrow as pa

from cspcr_ppl.runtime.columns import from_arrow
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables.grid import check_size
from cspcr_ppl.tables.typed import TypedColumn


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1"


def read_parquet(content: bytes) -> list[TypedColumn]:
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(pa.BufferReader(content))
        metadata = file.metadata
        size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        check_size(size=size, rows=metadata.num_rows, columns=metadata.num_columns)
        table = file.read()
        return [
            # As floats, long IDs with a gap among them would lose their last digits.
            TypedColumn(name, from_arrow(column, integer_object_nulls=True))
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"the Parquet file is damaged or cut short ({error}). Save or download it again."
        ) from None
