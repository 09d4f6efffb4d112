//! MD5 in the two shapes that the md-5 crate does not have: one word of one key, and many at once.

mod batch;
pub mod rounds;
mod single;

pub use batch::{Digests, are_lanes_faster, digest_many};
pub use single::first_word;

pub fn digest(message: &[u8]) -> [u8; 16] {
    <::md5::Md5 as ::md5::Digest>::digest(message).into()
}
