//! Bounds on what input can make the library allocate.

pub const MAX_FILE_BYTES: usize = 16 << 20;
pub const MAX_SERVERS: usize = 100_000;
pub const MAX_ZONES: usize = 4096;
pub const MAX_REPLICAS: usize = 16;
pub const MAX_POINTS: usize = 1 << 24;
pub const MAX_ADDRESS_BYTES: usize = 1024;
/// What a point of `ketama.h` holds.
pub const MAX_MCS_ADDRESS_BYTES: usize = 23;
pub const MAX_WEIGHT: u64 = i64::MAX as u64;
pub const WEIGHT_TOO_LARGE: &str = "is larger than the limit of 2^63 - 1";
/// What a plan keeps free in a file, for edits by hand and another system's line ends.
pub const SPARE_BYTES: usize = 256 << 10;
