"""The one reader of tables as people save them: `drivers.tables.table.read_table`."""
