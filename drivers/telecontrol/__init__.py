"""One table of points, served to the reserve's buyer over IEC 60870-5-104 and Modbus TCP."""
