//! MD5 in the two shapes that the md-5 crate does not have: one word of one key, and many at once.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod backend;
mod batch;
mod padding;
mod portable;
pub mod rounds;
mod single;
#[cfg(test)]
mod tests;

pub use backend::Backend;
pub use batch::{BATCH, Digests};
pub use single::first_word;

pub fn digest(message: &[u8]) -> [u8; 16] {
    <::md5::Md5 as ::md5::Digest>::digest(message).into()
}
