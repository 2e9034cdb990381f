//! Apache IoTDB, reached over its Thrift protocol.
