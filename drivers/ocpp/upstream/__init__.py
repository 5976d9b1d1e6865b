"""The OCPP proxy: a billing backend keeps authorisation and transactions, and we do smart charging."""
