"""The one reader of tables as people save them: `drivers.files.tables.table.read_table`."""
