//! What the benchmarks and fuzz targets need of the crate's insides. Not a stable interface.

pub mod benchmarks;
pub mod fuzzing;

pub use crate::backend::iotdb::fuzzing::decode_reply as decode_iotdb_reply;
pub use crate::copy::fuzzing::read_import;
pub use crate::dialect::relational::fuzzing::shapes as table_shapes;
